// Faults of the link between one process and NATS.
import type { Fate, Interference, ModelConnection } from "../model/connection.js";
import type { Packet } from "../model/network.js";
import type { Fault, FaultContext } from "./fault.js";

const directions = ["toServer", "toClient"] as const;
/** The NATS library replaces a connection that has been silent for about this long. */
const pingTimeoutMs = 10_000;

function onLink(harm: (connection: ModelConnection, context: FaultContext) => Promise<unknown>): Fault {
  return {
    async inject(context) {
      const { connection, process } = context.random.pick([...context.testbed.nodes]);
      if (connection.server === undefined) return;
      context.begin(process.name);
      await harm(connection, context);
    },
  };
}

async function interfere(
  connections: ModelConnection[],
  interference: Interference,
  until: Promise<unknown>,
) {
  for (const { interferences } of connections) interferences.add(interference);
  await until;
  for (const { interferences } of connections) interferences.delete(interference);
}

/** For a while, a share of the link's messages meets a fate. */
function someMessages(fate: (context: FaultContext) => Fate): Fault {
  return onLink((connection, context) => {
    const share = context.random.between(0.01, 0.5);
    return interfere(
      [connection],
      () => (context.random.chance(share) ? fate(context) : undefined),
      context.lasts(200, 8000),
    );
  });
}

/** The next message of some kind, on any link, meets a fate. */
function nextMessage(
  direction: string,
  isWanted: (packet: Packet) => boolean,
  fate: (context: FaultContext) => Fate,
): Fault {
  return {
    inject(context) {
      let skips = Math.floor(context.random.below(3));
      const interference: Interference = (packet, towards) => {
        if (towards !== direction || skips < 0 || !isWanted(packet) || skips-- > 0) return undefined;
        context.begin(packet.subject);
        return fate(context);
      };
      return interfere(
        Array.from(context.testbed.nodes, (node) => node.connection),
        interference,
        context.lasts(2000, 3000),
      );
    },
  };
}

const isWrite = ({ subject }: Packet) => /^latchlog\.(log|fence|cmd|lease|snap|base)\./.test(subject);
const startsWith = (text: string) => (packet: Packet) =>
  packet.data.toString("latin1", 0, text.length) === text;

export const linkFaults: Record<string, Fault> = {
  reconnect: onLink((connection, { random }) => connection.disconnect(random.between(10, 8000))),

  /** Nothing gets through, in one direction or in both, until the client notices and reconnects. */
  blackHole: onLink(async (connection, { random, testbed }) => {
    const working = random.pick([undefined, ...directions]);
    const silence = testbed.scheduler.sleep(random.between(300, pingTimeoutMs));
    await interfere(
      [connection],
      (_, direction) => (direction === working ? undefined : { drop: true }),
      silence,
    );
    await connection.disconnect(random.between(10, 3000));
  }),

  slowLink: onLink(async ({ delayMs }, { random, lasts }) => {
    const [direction, ms] = [random.pick(directions), Math.round(random.between(20, 4000))];
    delayMs[direction] += ms;
    await lasts(200, 12_000);
    delayMs[direction] -= ms;
  }),

  loseMessages: someMessages(() => ({ drop: true })),
  repeatMessages: someMessages(({ random }) => ({ repeatAfterMs: random.between(1, 10_000) })),
  reorderMessages: someMessages(({ random }) => ({ lateMs: random.between(1, 3000) })),

  /** A write arrives after its sender has timed out, and perhaps after its sender has died. */
  lateWrite: nextMessage("toServer", isWrite, ({ random }) => ({ lateMs: random.between(2600, 20_000) })),
  loseWrite: nextMessage("toServer", isWrite, () => ({ drop: true })),
  loseAck: nextMessage("toClient", startsWith('{"stream":'), () => ({ drop: true })),
  loseReply: nextMessage(
    "toClient",
    ({ subject, data }) => subject.startsWith("_INBOX") && data.includes('"ok":'),
    () => ({ drop: true }),
  ),
};
