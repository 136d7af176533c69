// The host of the bare sketch. It does only what the design cannot do without: it validates each command, deduplicates
// by ID, applies the change in memory, and appends each batch to a hash chain with optimistic concurrency.
import { hash } from "node:crypto";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect, headers } from "@nats-io/transport-node";
import { z } from "zod";

const commandSchema = z.strictObject({
  id: z.string(),
  caller: z.string(),
  key: z.int(),
  verifier: z.string().regex(/^[0-9a-f]{64}$/),
});

const nats = await connect({ servers: String(process.argv[2]), noAsyncTraces: true });
await (await jetstreamManager(nats)).streams.add({ name: "sketch", subjects: ["sketch.log"] });

/** @type {Map<number, { counter: number, verifier: string }>} */
const tokens = new Map();
/** @type {Map<string, number>} The counter that each command ID was answered with. */
const answered = new Map();
/** @type {import("@nats-io/transport-node").Msg[]} */
let waiting = [];
let [lastSeq, lastHash, isCommitting] = [0, "", false];

nats.subscribe("sketch.change", {
  callback(_, message) {
    waiting.push(message);
    if (!isCommitting) void commitAll();
  },
});
nats.subscribe("sketch.sum", {
  callback: (_, message) =>
    void message.respond(String([...tokens.values()].reduce((sum, { counter }) => sum + counter, 0))),
});
await nats.flush();
console.log("The sketch is serving.");

async function commitAll() {
  for (isCommitting = true; waiting.length > 0; ) {
    const messages = waiting;
    waiting = [];
    /** @type {object[]} */
    const entries = [];
    const replies = messages.map((message) =>
      JSON.parse(message.string()).map((/** @type {unknown} */ command) => decide(command, entries)),
    );
    await append(entries);
    for (const [index, message] of messages.entries()) message.respond(JSON.stringify(replies[index]));
  }
  isCommitting = false;
}

/** Returns the token's new counter. @param {unknown} request @param {object[]} entries */
function decide(request, entries) {
  const { id, caller, key, verifier } = commandSchema.parse(request);
  const earlier = answered.get(id);
  if (earlier !== undefined) return earlier;
  const counter = (tokens.get(key)?.counter ?? 0) + 1;
  tokens.set(key, { counter, verifier });
  answered.set(id, counter);
  entries.push({ id, caller, key, counter, verifier });
  return counter;
}

/** @param {object[]} entries */
async function append(entries) {
  const data = Buffer.from(JSON.stringify({ prev: lastHash, time: Date.now(), entries }));
  const guard = headers();
  guard.set("Nats-Expected-Last-Subject-Sequence", String(lastSeq));
  const ack = JSON.parse(
    (await nats.request("sketch.log", data, { headers: guard, timeout: 30_000 })).string(),
  );
  if (ack.error) throw new Error(ack.error.description);
  [lastSeq, lastHash] = [ack.seq, hash("sha256", data)];
}
