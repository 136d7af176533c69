import { type MsgHdrs, MsgHdrsImpl } from "@nats-io/transport-node";
import type { SeededRandom } from "../../faults/harness/seeded-random.js";
import type { Scheduler } from "../harness/scheduler.js";
import { SubjectTree } from "./subjects.js";

export interface Packet {
  readonly subject: string;
  readonly reply?: string;
  readonly headers?: MsgHdrs;
  readonly data: Buffer;
}

/** A client's subscription, a stream or the JetStream API. */
export interface Subscriber {
  readonly queue?: string;
  /** Returns false while the subscriber's connection is down. */
  isListening?(): boolean;
  /** `server` is the index of the server to which the sender is connected. */
  receive(packet: Packet, server: number): void;
}

export const noData = Buffer.alloc(0);

/** A message with no data, whose headers give a status such as 503. */
export function statusPacket(subject: string, code: number, text = "", fields = {}): Packet {
  const headers = new MsgHdrsImpl(code, text);
  for (const [name, value] of Object.entries(fields)) headers.set(name, String(value));
  return { subject, headers, data: noData };
}

/** Core NATS: it routes each message to the subscribers of its subject. */
export class Network {
  readonly subscribers = new SubjectTree<Subscriber>();
  /** The indexes of the servers that are not running. */
  readonly downServers = new Set<number>();
  /** These see every message that a client sends, as it arrives at the server. */
  readonly observers = new Set<(packet: Packet, sender: string) => void>();
  /** When the last message that a fault has held back or repeated will arrive. */
  lastLateArrival = 0;

  constructor(
    readonly scheduler: Scheduler,
    readonly random: SeededRandom,
    readonly servers: number,
    /** Counts something that happened, for the report. */
    readonly count: (what: string) => void = () => {},
    /** The mean time that a message takes between a client and a server. */
    private readonly latencyMs = 0.3,
  ) {}

  /** Draws one message's latency. Most are near the mean, and a few are many times longer. */
  latency(): number {
    return (
      this.latencyMs * (0.3 - 0.7 * Math.log(1 - this.random.below(1))) * (this.random.chance(0.005) ? 30 : 1)
    );
  }

  deliverLate(delayMs: number, arrive: () => void): void {
    this.lastLateArrival = Math.max(this.lastLateArrival, this.scheduler.now + delayMs);
    this.scheduler.after(delayMs, arrive);
  }

  /** Delivers a packet to the subscribers of `to`, and to one member of each queue group among them. */
  route(packet: Packet, server = -1, to = packet.subject): void {
    const found = this.listenersOf(to);
    if (found.length === 0 && packet.reply && server >= 0) this.route(statusPacket(packet.reply, 503));
    const queues = new Set<string>();
    for (const subscriber of found) {
      const { queue } = subscriber;
      if (queue === undefined) subscriber.receive(packet, server);
      else queues.add(queue);
    }
    for (const queue of queues)
      this.random.pick(found.filter((each) => each.queue === queue)).receive(packet, server);
  }

  listenersOf(subject: string): Subscriber[] {
    return this.subscribers.match(subject).filter((each) => each.isListening?.() ?? true);
  }

  respond({ reply }: Packet, body: object): void {
    if (reply) this.route({ subject: reply, data: Buffer.from(JSON.stringify(body)) });
  }
}
