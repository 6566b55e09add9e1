// The relay beside nginx as a plain proxy, both in front of one API.

import assert from "node:assert";
import { once } from "node:events";
import { appendFileSync } from "node:fs";
import { createServer, type IncomingMessage, request } from "node:http";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { apiPort, file, folder, freePort, launch, median, peakMegabytes, regrant, report, sql, start, stop, wrk } from "./rig.mjs";

const ROUNDS = 3;
const GIGABYTE = 1 << 30;
/** Of the size of a real access token, since the relay searches every answer for it. */
const TOKEN = "0123456789abcdefghijklmnopqrstuvwxyz".repeat(6);

function nginx(name: string, workers: number, server: string): ReturnType<typeof launch> {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((it) => `${it}_temp_path ${it};`).join(" ");
  const settings = `daemon off; worker_processes ${workers}; pid ${name}.pid; events { worker_connections 1024; }
    http { access_log off; keepalive_requests 100000000; ${temporary} ${server} }`;
  return launch(name, "nginx", ["-e", "stderr", "-p", folder, "-c", file(`${name}.conf`, settings)], {});
}

function* zeros(): Generator<Buffer> {
  const piece = Buffer.alloc(1 << 16);
  for (let sent = 0; sent < GIGABYTE; sent += piece.length) yield piece;
}

async function length(body: IncomingMessage): Promise<number> {
  let bytes = 0;
  for await (const piece of body) bytes += piece.length;
  return bytes;
}

/** Sends a gigabyte to an API that answers with another. Returns the seconds that each way took. */
async function upAndDown(key: string, port: number): Promise<[number, number]> {
  const api = createServer(async (call, answer): Promise<void> => {
    assert.equal(await length(call), GIGABYTE);
    await pipeline(Readable.from(zeros()), answer);
  }).listen(port, "127.0.0.1");
  const began = Date.now();
  const call = request(`http://127.0.0.1:${apiPort}/v1/proxy/t/files/a`, { method: "PUT", headers: { authorization: `Bearer ${key}` } });
  const [[answer]] = await Promise.all([once(call, "response"), pipeline(Readable.from(zeros()), call)]);
  const turned = Date.now();
  assert.equal(await length(answer), GIGABYTE);
  api.close();
  return [(turned - began) / 1000, (Date.now() - turned) / 1000];
}

export async function relay(): Promise<void> {
  const [origin, proxy, files] = [await freePort(), await freePort(), await freePort()];
  const provider = (name: string, port: number): string => `\n[providers.${name}]\ngrant = "static"\napi_url = "http://127.0.0.1:${port}"\n`;
  appendFileSync(`${folder}/regrant.toml`, provider("api", origin) + provider("files", files));
  await regrant("import", file("relay.csv", `tenant,provider,account,access_token\nt,api,a,${TOKEN}\nt,files,a,${TOKEN}\n`));
  const key = await regrant("keys", "create", "--role", "relay", "--tenant", "t", "--allow", "GET /v1/issues/*", "--allow", "PUT /");

  const servers = [
    nginx("origin", 1, `server { listen 127.0.0.1:${origin}; return 200 '${"x".repeat(1000)}'; }`),
    nginx("proxy", 2, `upstream api { server 127.0.0.1:${origin}; keepalive 64; keepalive_requests 100000000; }
      server { listen 127.0.0.1:${proxy}; location / { proxy_pass http://api; proxy_http_version 1.1;
        proxy_set_header Connection ""; proxy_set_header Authorization "Bearer ${TOKEN}"; } }`),
  ];
  let role = await start("relay");
  const urls = [`${origin}`, `${proxy}`, `${apiPort}/v1/proxy/t/api/a`].map((it) => `http://127.0.0.1:${it}/v1/issues/7`);
  const script = `wrk.headers["Authorization"] = "Bearer ${key}"`;
  const medians = async (clients: number, seconds: number, figure: "rate" | "p50"): Promise<number[]> => {
    const rounds: number[][] = urls.map(() => []);
    for (let round = 0; round < ROUNDS; round += 1) {
      for (const [at, url] of urls.entries()) rounds[at].push((await wrk(url, clients, seconds, script))[figure]);
    }
    return rounds.map(median);
  };

  const [, plain, relayed] = await medians(64, 6, "rate");
  report("relay, 64 clients", `${relayed.toFixed(0)}/s, nginx ${plain.toFixed(0)}/s, ratio ${(relayed / plain).toFixed(2)}`, relayed / plain >= 0.35);
  const [direct, byNginx, byRelay] = await medians(1, 3, "p50");
  report("relay, one client", `p50 ${byRelay} ms, nginx ${byNginx} ms, direct ${direct} ms`, byRelay - direct < 1);
  report("relay, most memory under that load", `${peakMegabytes(role).toFixed(0)} MB`);
  await stop(role);

  role = await start("relay");
  const [up, down] = await upAndDown(key, files);
  report("relay, 1 GB each way", `${up} s up, ${down} s down, at most ${peakMegabytes(role).toFixed(0)} MB`, peakMegabytes(role) < 60);
  await stop(role, ...servers);
  await sql("DELETE FROM regrant.connections");
}
