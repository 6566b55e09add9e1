// Takes any email, and prints it as one line of JSON.

import type { AddressInfo } from "node:net";
import { simpleParser } from "mailparser";
import { SMTPServer } from "smtp-server";

const server = new SMTPServer({
  disabledCommands: ["STARTTLS", "AUTH"],
  disableReverseLookup: true,
  onData(stream, session, done): void {
    simpleParser(stream).then(({ subject, text, html }): void => {
      console.log(`mail ${JSON.stringify({ to: session.envelope.rcptTo.map((it) => it.address), subject, text, html })}`);
      done();
    }, done);
  },
});
server.listen(0, "127.0.0.1", (): void => {
  console.log(`listening on smtp://127.0.0.1:${(server.server.address() as AddressInfo).port}`);
});
