// oidc-provider with refresh-token rotation on, so that a replay revokes the grant.
// Usage: oauth-server.ts SETTINGS_JSON. Prints its address. Routes under /test/ are for the tests.

import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import Provider, { type ClientMetadata, type KoaContextWithOIDC } from "oidc-provider";

interface Settings {
  tokenSeconds: number;
  clients: ClientMetadata[];
}

interface Tally {
  refreshed: number;
  refused: number;
}

const SCOPE = "openid offline_access";
const settings: Settings = JSON.parse(process.argv[2]);

const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const issuer = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;

const provider = new Provider(issuer, {
  clients: settings.clients,
  rotateRefreshToken: true,
  clockTolerance: 0,
  ttl: { AccessToken: settings.tokenSeconds },
  claims: { openid: ["sub"], email: ["email", "email_verified"] },
  findAccount: (_context: KoaContextWithOIDC, sub: string) => ({
    accountId: sub,
    claims: () => ({ sub, email: `${sub}@example.com`, email_verified: sub !== "unverified" }),
  }),
  features: {
    clientCredentials: { enabled: true },
    deviceFlow: { enabled: true },
    introspection: { enabled: true },
    revocation: { enabled: true },
  },
});

const grantsOf = new Map<string, Set<string>>();
const ownerOf = new Map<string, string>();
const ledger: Record<string, Tally> = {};

provider.on("refresh_token.saved", ({ accountId, grantId, jti }): void => {
  grantsOf.set(accountId, (grantsOf.get(accountId) ?? new Set<string>()).add(grantId ?? ""));
  ownerOf.set(jti, accountId);
});

function count(context: KoaContextWithOIDC, outcome: keyof Tally): void {
  const account = ownerOf.get(String(context.oidc.params?.refresh_token));
  if (account !== undefined) {
    (ledger[account] ??= { refreshed: 0, refused: 0 })[outcome] += 1;
  }
}

provider.on("grant.success", (context): void => count(context, "refreshed"));
provider.on("grant.error", (context): void => count(context, "refused"));

/** What a finished consent would have given the first client. */
async function grant(accountId: string): Promise<object> {
  const clientId = settings.clients[0].client_id;
  const client = await provider.Client.find(clientId);
  if (client === undefined) throw new Error(`no client ${clientId}`);
  const consent = new provider.Grant({ accountId, clientId });
  consent.addOIDCScope(SCOPE);
  const fields = { accountId, client, grantId: await consent.save(), scope: SCOPE, gty: "authorization_code" };
  return {
    access_token: await new provider.AccessToken(fields).save(),
    refresh_token: await new provider.RefreshToken(fields).save(),
    expires_in: settings.tokenSeconds,
    scope: SCOPE,
  };
}

async function revoke(accountId: string): Promise<object> {
  for (const grantId of grantsOf.get(accountId) ?? []) {
    await provider.RefreshToken.revokeByGrantId(grantId);
    await provider.AccessToken.revokeByGrantId(grantId);
    await (await provider.Grant.find(grantId))?.destroy();
  }
  return {};
}

provider.use(async (context, next): Promise<void> => {
  const account = String(context.query.account);
  if (context.path === "/test/grant") context.body = await grant(account);
  else if (context.path === "/test/revoke") context.body = await revoke(account);
  else if (context.path === "/test/ledger") context.body = ledger;
  else await next();
});

server.on("request", provider.callback());
console.log(`listening on ${issuer}`);
