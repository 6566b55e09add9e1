// Has other people's libraries check our signatures. Usage: judge.ts KIND SECRET BODY HEADERS_JSON

import assert from "node:assert";
import { Nango } from "@nangohq/node";
import { Webhook } from "standardwebhooks";

const [kind, secret, body, headersJson] = process.argv.slice(2);
const headers: Record<string, string> = JSON.parse(headersJson);

if (kind === "standard") {
  new Webhook(secret).verify(body, headers);
} else {
  assert(new Nango({ secretKey: secret, host: "http://127.0.0.1" }).verifyIncomingWebhookRequest(body, headers));
}
