// A long connector run: reads its token before each batch, and reports one that is refused.
// Usage: REGRANT_URL=... REGRANT_KEY=... npx tsx connector.mts TENANT PROVIDER ACCOUNT API_URL

interface Token {
  access_token: string;
  version: number;
}

const [tenant, provider, account, apiUrl] = process.argv.slice(2);
const tokenUrl = `${process.env.REGRANT_URL}/v1/tokens/${[tenant, provider, account].map(encodeURIComponent).join("/")}`;
const headers = { authorization: `Bearer ${process.env.REGRANT_KEY}` };

async function readToken(query = ""): Promise<Token> {
  const answer = await fetch(`${tokenUrl}?scopes=read${query}`, { headers });
  const body = (await answer.json()) as Token & { code: string; error: string; reauth_url: string };
  if (answer.ok) return body;
  if (body.code !== "TOKEN_EXPIRED") throw new Error(body.error);
  console.error(`Someone has to re-authorize: ${body.reauth_url}`);
  process.exit(3);
}

async function fetchBatch(page: number): Promise<unknown[]> {
  const ask = (token: Token): Promise<Response> =>
    fetch(`${apiUrl}?page=${page}`, { headers: { authorization: `Bearer ${token.access_token}` } });
  const token = await readToken();
  let answer = await ask(token);
  if (answer.status === 401) {
    await fetch(`${tokenUrl}/rejected`, { method: "POST", headers, body: JSON.stringify({ version: token.version }) });
    answer = await ask(await readToken(`&wait=30s&after_version=${token.version}`));
  }
  if (!answer.ok) throw new Error(`the API answered HTTP ${answer.status}`);
  return (await answer.json()) as unknown[];
}

for (let page = 0, rows: unknown[]; (rows = await fetchBatch(page)).length > 0; page += 1) {
  console.log(`page ${page}: ${rows.length} rows`);
}
