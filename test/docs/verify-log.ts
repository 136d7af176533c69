import assert from "node:assert/strict";
import { createHash, createPublicKey, verify } from "node:crypto";
import type { NatsConnection } from "nats";

/** Checks every commit of a partition, such as `1.access.enam.0`, and returns its entries. */
export async function verifyLog(nats: NatsConnection, namespace: string, partition: string) {
  const { streams } = await nats.jetstreamManager();
  const lastOf = (stream: string, subject: string) =>
    streams.getMessage(`${namespace}_${stream}`, { last_by_subj: `${namespace}.${subject}` });
  const { log, ancestors, publicKeys } = JSON.parse((await lastOf("meta", "meta.deployment")).string());
  const stream = `log_${partition.split(".", 3).join("_")}`;
  const last = JSON.parse((await lastOf(stream, `log.${partition}`)).string());
  const consumer = await nats.jetstream().consumers.get(`${namespace}_${stream}`, {
    filterSubjects: `${namespace}.log.${partition}`,
  });
  const start = last.marks.base?.at ?? { counter: 0, hash: "" };
  let before = start;
  const entries = [];
  for await (const message of await consumer.consume()) {
    const commit = JSON.parse(message.string());
    if (before === start && commit.counter <= start.counter) continue;
    const hash = createHash("sha256").update(message.data).digest("hex");
    const jwk = { kty: "OKP", crv: "Ed25519", x: publicKeys[commit.key] };
    const key = createPublicKey({ key: jwk, format: "jwk" });
    const signature = Buffer.from(message.headers?.get("Latchlog-Signature") ?? "", "base64");
    assert(verify(null, Buffer.from(`latchlog commit ${hash}`), key, signature), "bad signature");
    assert([...ancestors, log].includes(commit.log) && commit.partition === partition, "foreign commit");
    assert(commit.counter === before.counter + 1 && commit.prev === before.hash, "broken chain");
    entries.push(...commit.entries);
    before = { counter: commit.counter, hash };
    if (commit.counter === last.counter) break;
  }
  return entries;
}
