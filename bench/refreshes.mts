// Refreshes: draining a backlog, and an hour's tokens in a steady state.

import assert from "node:assert";
import type { ChildProcess } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { CANARY, ledger, settle } from "./grants.mjs";
import { checkReads } from "./reads.mjs";
import { median, metricsPort, peakMegabytes, pgbench, report, sql, start, stop } from "./rig.mjs";

const STEADY_SECONDS = Number(process.env.STEADY_SECONDS ?? 600);
const NUMBER = "substr(account_id, 2)::int";

/** Pairs of a lease write and a save a second, each its own commit, on a table of the same rows. */
export async function baseline(): Promise<number> {
  await sql(`CREATE TABLE bare WITH (fillfactor = 80) AS SELECT ${NUMBER} AS n, * FROM regrant.connections;
             ALTER TABLE bare ADD PRIMARY KEY (n); CREATE INDEX ON bare (next_refresh_at); ANALYZE bare`);
  const script = `\\set n random(0, 99999)
UPDATE bare SET lease_id = gen_random_uuid(), lease_until = now() + interval '15 s', sent_at = now() WHERE n = :n;
UPDATE bare SET access_token = access_token || '', refresh_token = refresh_token || '', version = version + 1,
  expires_at = now() + interval '1 h', next_refresh_at = now() + interval '50 min', lease_id = NULL, lease_until = NULL, sent_at = NULL WHERE n = :n;`;
  const rates: number[] = [];
  for (let round = 0; round < 3; round += 1) rates.push(await pgbench(script, 64, 5, "-j", "2"));
  await sql("DROP TABLE bare");
  return median(rates);
}

const startFleet = (): Promise<ChildProcess[]> => Promise.all([start("worker"), start("scheduler")]);

export interface Drain {
  /** Refreshes a second. */
  rate: number;
  /** How many of the first half to be refreshed were in the half that expires first. */
  inOrder: number;
  /** The other provider's worst lateness, in seconds. */
  canary: number;
  /** The worker's, a tenth of the way through and at the end. */
  megabytes: [number, number];
}

/** Makes the first `count` due at once, to expire from the highest number down. */
export async function drain(count: number): Promise<Drain> {
  await sql(`UPDATE regrant.connections SET next_refresh_at = now() - interval '1 min',
             expires_at = now() + interval '10 min' * (1 - ${NUMBER}::float8 / ${count}) WHERE ${NUMBER} < ${count}`);
  await settle();
  ledger.order.length = 0;
  const fleet = await startFleet();
  const result: Drain = { rate: 0, inOrder: 0, canary: 0, megabytes: [0, 0] };
  const [doneBefore, began] = [ledger.order.length, Date.now()];
  let [askedAt, answered]: [number?, number?] = [];
  for (const deadline = Date.now() + count * 10; ledger.order.length < count; await sleep(100)) {
    assert(Date.now() < deadline, "the backlog did not drain");
    const done = ledger.order.length;
    if (done >= count / 10) result.megabytes[0] ||= peakMegabytes(fleet[0]);
    if (askedAt && ledger.calledAt.size === answered) {
      result.canary = Math.max(result.canary, (Date.now() - askedAt) / 1000);
    } else if (!askedAt || Date.now() - askedAt > 8000) {
      [askedAt, answered] = [Date.now(), ledger.calledAt.size];
      await sql(`UPDATE regrant.connections SET next_refresh_at = now() WHERE (tenant_id, provider, account_id) = ('other', 'other', 'a${CANARY}')`);
    }
  }
  result.rate = ((count - doneBefore) * 1000) / (Date.now() - began);
  result.megabytes[1] = peakMegabytes(fleet[0]);
  result.inOrder = ledger.order.slice(0, count / 2).filter((n) => n >= count / 2).length / (count / 2);
  await stop(...fleet);
  assert.equal(ledger.replays, 0, "a refresh token was replayed");
  const saved = Number(await sql("SELECT sum(version - 1) FROM regrant.tokens"));
  assert.equal(saved, ledger.refreshes, "the provider and the database disagree");
  return result;
}

const bytes = async (tables: string): Promise<number> =>
  Number(await sql(`SELECT sum(pg_total_relation_size('regrant.' || name)) FROM unnest('{${tables}}'::text[]) name`));

export async function steady(key: string, count: number, api: ChildProcess): Promise<void> {
  // Each is due ten minutes before it expires. The first is due once the preparations are over.
  const spread = `make_interval(secs => (${NUMBER}::bigint * 7919 % ${count}) * 2970.0 / ${count})`;
  const preparing = Number(process.env.PREPARE_SECONDS ?? 100);
  const begins = Date.now() + preparing * 1000;
  await sql(`UPDATE regrant.connections SET next_refresh_at = now() + interval '${preparing} s' + ${spread},
             expires_at = now() + interval '${preparing + 600} s' + ${spread}`);
  await settle();
  assert(Date.now() < begins, "the preparations took too long; raise PREPARE_SECONDS");
  const fleet = await startFleet();
  await sleep(begins - Date.now());

  const before = [ledger.refreshes, await bytes("audit_log"), await bytes("job_history"), await bytes("read_batches")];
  const reads = await checkReads(key, count, 1000, STEADY_SECONDS);
  const metrics = await (await fetch(`http://127.0.0.1:${metricsPort}/metrics`)).text();
  const within = (limit: string): number => Number(metrics.split(`lateness_seconds_bucket{le="${limit}"} `)[1].split("\n")[0]);
  const p99 = ["0.1", "0.25", "0.5", "1.0", "2.0", "5.0", "15.0", "60.0"].find((limit) => within(limit) >= 0.99 * within("+Inf"));
  const expired = Number(await sql("SELECT count(*) FROM regrant.tokens WHERE expires_at <= now()"));
  const refreshes = ledger.refreshes - before[0];
  const figure = `${refreshes} refreshes, p99 lateness under ${p99} s, ${expired} expired, ${reads.wrong} of ${reads.made} reads wrong`;
  report(`steady state for ${STEADY_SECONDS} s`, figure, Number(p99) <= 5 && expired + reads.wrong + ledger.replays === 0);

  const memory = [api, ...fleet].map(peakMegabytes);
  report("peak MB of api, worker, scheduler", memory.map((it) => it.toFixed(0)).join(", "), Math.max(...memory) < 150);
  const each = async (table: string, at: number, over: number): Promise<string> => (((await bytes(table)) - before[at]) / over).toFixed(0);
  report("bytes per refresh", `audit_log ${await each("audit_log", 1, refreshes)}, job_history ${await each("job_history", 2, refreshes)}`);
  report("bytes per read", await each("read_batches", 3, reads.made));
  await stop(...fleet);
}
