import { generateKeyPairSync } from "node:crypto";
import { beforeAll, expect, test } from "vitest";
import { type Commit, hashOf, signCommit } from "../../../src/engine/log/commit.js";
import { startTestNats } from "../../support/nats/servers.js";
import { bareLog, entry } from "./fixtures.js";

let url: string;
beforeAll(async () => {
  ({ url } = await startTestNats());
});

type Signer = Parameters<typeof signCommit>[1];
const foreignKey = generateKeyPairSync("ed25519").privateKey;

function edited(commit: Commit, changes: object, key?: Signer): Commit {
  const data = Buffer.from(JSON.stringify({ ...JSON.parse(commit.data.toString()), ...changes }));
  const hash = hashOf(data);
  return { ...commit, data, hash, signature: key ? signCommit(hash, key) : commit.signature };
}

/** Changes the third commit, and recomputes the hash chain after it. */
function rechained(commits: Commit[], key?: Signer): Commit[] {
  const forged = [...commits.slice(0, 2), edited(commits[2], { entries: [] }, key)];
  for (const commit of commits.slice(3)) forged.push(edited(commit, { prev: forged.at(-1)?.hash }, key));
  return forged;
}

const third = (changes: object) => (all: Commit[], key: Signer) => all.with(2, edited(all[2], changes, key));

test.each<[string, (commits: Commit[], own: Signer) => Commit[], string]>([
  ["changed", (all) => all.with(2, edited(all[2], { entries: [] })), "log_damaged"],
  ["changed, with the hash chain recomputed", (all) => rechained(all), "log_damaged"],
  ["forged with another key", (all) => rechained(all, foreignKey), "log_damaged"],
  ["removed", (all) => all.toSpliced(2, 1), "log_gap"],
  ["swapped with the next", (all) => all.with(2, all[3]).with(3, all[2]), "log_gap"],
  ["a copy of the one before", (all) => all.toSpliced(2, 0, all[1]), "log_fork"],
  ["not JSON", (all) => all.with(2, { ...all[2], data: Buffer.from("+OK") }), "log_damaged"],
  ["from a fork", third({ prev: "0".repeat(64) }), "log_fork"],
  ["earlier than the one before", third({ time: 1 }), "log_fork"],
  ["of another partition", third({ partition: "1.bare.enam.1" }), "log_fork"],
  ["of another log", third({ log: "0".repeat(16) }), "log_replaced"],
  ["of a later format", third({ format: 2 }), "newer_format"],
])("a commit that is %s stops a reader at its position", async (_, tamper, code) => {
  const { log, keys, takeOver, read, rewrite } = await bareLog(url);
  const writer = await takeOver();
  for (const text of "abcd") await writer.append(writer.time, entry(text));
  const { commits: valid } = await read(5);
  await rewrite(valid);
  expect(await read(5)).toMatchObject({ commits: { length: 5 }, error: undefined });

  await rewrite(tamper(valid, keys.signing.key));
  const { commits, error } = await read(5);
  expect(commits.map(({ hash }) => hash)).toEqual([valid[0].hash, valid[1].hash]);
  expect(error).toMatchObject({ code, message: expect.stringContaining(`stops at ${log.positionOf(3)} `) });
});

test("a log head that no deployment key signed is refused when it is fetched directly", async () => {
  const { log, keys, takeOver } = await bareLog(url);
  await takeOver(log, { id: keys.signing.id, key: foreignKey });
  await expect(log.last()).rejects.toMatchObject({ code: "log_damaged" });
});
