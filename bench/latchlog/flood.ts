import type { Lane } from "../../dist/index.js";
import { openLoop } from "../harness/measure.js";
import { nextVerifier } from "../systems/system.js";
import { token } from "./actors.js";
import type { LogInspector } from "./log-inspector.js";

const batchCommands = 200;
/** The client's default. */
const timeoutMs = 10_000;

/** Numbers of commands. On the queued lane, `accepted` means that the queue took them. */
export interface Flood {
  offered: number;
  accepted: number;
  overloaded: number;
  unavailable: number;
  seconds: number;
}

/**
 * Sends commands at a fixed rate, regardless of the replies. The client library is too slow for that rate, so this
 * sends pre-encoded wire protocol messages. The commands have no IDs, so none is deduplicated.
 */
export async function flood(
  inspector: LogInspector,
  lane: Lane,
  perSecond: number,
  seconds: number,
): Promise<Flood> {
  const messages = await messagesFor(inspector, lane);
  const tally = { offered: 0, accepted: 0, overloaded: 0, unavailable: 0 };
  const count = lane === "direct" ? countReplies : countAck;
  const answers: Promise<void>[] = [];
  const startedMs = performance.now();
  const isOver = (): boolean => performance.now() - startedMs > seconds * 1000;
  await openLoop(perSecond / batchCommands, isOver, (due) => {
    for (let left = due; left > 0; left--) {
      const message = messages[answers.length % messages.length];
      if (message === undefined) throw new Error("The log names no token.");
      tally.offered += batchCommands;
      const answer = inspector.nats.request(message.subject, message.data, { timeout: timeoutMs });
      // Commands that get no reply are counted only as offered.
      answers.push(
        answer.then(
          (reply) => count(tally, reply.string()),
          () => {},
        ),
      );
    }
  });
  const tookSeconds = (performance.now() - startedMs) / 1000;
  await Promise.all(answers);
  return { ...tally, seconds: tookSeconds };
}

type Tally = Omit<Flood, "seconds">;

function countReplies(tally: Tally, text: string): void {
  const replies: { error?: { code: string } }[] = JSON.parse(text);
  for (const { error } of replies) {
    if (error === undefined) tally.accepted++;
    else if (error.code === "overloaded" || error.code === "unavailable") tally[error.code]++;
    else throw new Error(`A command of the flood was refused with ${JSON.stringify(error)}.`);
  }
}

/** The client turns a full queue into `overloaded`, and any other refusal into `unavailable`. */
function countAck(tally: Tally, text: string): void {
  const { error }: { error?: { description: string } } = JSON.parse(text);
  if (error === undefined) tally.accepted += batchCommands;
  else tally[error.description.includes("maximum bytes") ? "overloaded" : "unavailable"] += batchCommands;
}

/** Builds one message for each partition, addressed to keys that appear in that partition's log. */
async function messagesFor(
  inspector: LogInspector,
  lane: Lane,
): Promise<{ subject: string; data: Buffer }[]> {
  const keysOf = new Map<string, string[]>();
  await inspector.read(token.group.name, ({ partition, entries }) => {
    const keys = keysOf.get(partition) ?? [];
    for (const { key } of entries.slice(0, batchCommands - keys.length)) keys.push(key);
    keysOf.set(partition, keys);
  });
  return Array.from(keysOf, ([partition, keys]) => {
    const commands = Array.from({ length: batchCommands }, (_, at) => ({
      actor: token.name,
      key: keys[at % keys.length],
      command: "rotate",
      data: { verifier: nextVerifier() },
    }));
    const subject = `latchlog.${lane === "direct" ? "call" : "cmd"}.admin.${partition}`;
    return { subject, data: Buffer.from(JSON.stringify(commands)) };
  });
}
