import { jetstreamManager } from "@nats-io/jetstream";
import {
  ClosedConnectionError,
  InvalidArgumentError,
  NoRespondersError,
  QueuedIteratorImpl,
  RequestError,
  TimeoutError,
} from "@nats-io/transport-node";
import { JetStream } from "../../../src/engine/nats/jetstream.js";
import { SubjectNames } from "../../../src/engine/nats/subject-names.js";
import type { SimulatedProcess } from "../harness/simulated-process.js";
import { type Network, noData, type Packet } from "./network.js";

const maxPayload = 1024 * 1024;

/** What a fault does to one message. `lateMs` holds the message back, and lets later messages overtake it. */
export type Fate = { drop?: boolean; repeatAfterMs?: number; lateMs?: number } | undefined;
export type Interference = (packet: Packet, direction: "toServer" | "toClient") => Fate;

/** A client's connection to the model. Like a TCP connection, it keeps messages in order unless a fault interferes. */
export class ModelConnection {
  readonly info;
  /** The library's JetStream manager reads these two. */
  readonly options = {};
  readonly features = { get: () => ({ ok: true }) };
  /** The index of the server to which the client is connected, or undefined while it is disconnected. */
  server: number | undefined;
  /** A delay that is added to every message, in each direction. */
  readonly delayMs = { toServer: 0, toClient: 0 };
  readonly interferences = new Set<Interference>();
  /** Increases with each disconnection. The messages that were on the old socket are lost. */
  private socket = 0;
  private readonly lastArrival = { toServer: 0, toClient: 0 };
  private hasClosed = false;
  private readonly unsubscribes = new Set<() => void>();
  private readonly inbox: string;
  private readonly requests = new Map<string, (error?: Error, message?: object) => void>();
  private requestCount = 0;
  private readonly statusIterators: QueuedIteratorImpl<object>[] = [];

  constructor(
    private readonly network: Network,
    readonly process: SimulatedProcess,
    private readonly inboxPrefix = "_INBOX",
  ) {
    this.server = this.pickServer();
    if (this.server === undefined) throw new Error("connection refused");
    this.info = {
      version: "2.14.0",
      jetstream: true,
      max_payload: maxPayload,
      cluster: network.servers > 1 ? "model" : undefined,
    };
    this.inbox = `${inboxPrefix}.${network.random.bytes(11).toString("hex")}`;
    this.subscribe(`${this.inbox}.*`, {
      callback: (_, message) => {
        const error =
          message.headers?.code === 503
            ? new RequestError("no responders", { cause: new NoRespondersError("") })
            : undefined;
        this.requests.get(message.subject)?.(error, message);
      },
    });
  }

  /** The engine's JetStream calls, over this connection. */
  async jetStream(): Promise<JetStream> {
    const manager = await jetstreamManager(this, { checkAPI: false, timeout: 5000 });
    return new JetStream(this.process, this, new SubjectNames(), manager, this.inboxPrefix);
  }

  publish(
    subject: string,
    payload: Uint8Array | string = noData,
    { reply = undefined, headers = undefined } = {},
  ): void {
    if (this.hasClosed) throw new ClosedConnectionError();
    const data = Buffer.from(payload);
    if (data.length + (headers?.toString().length ?? 0) > maxPayload)
      throw InvalidArgumentError.format("payload", "max_payload size exceeded");
    const { network, server } = this;
    this.transmit({ subject, reply, headers, data }, "toServer", (packet) => {
      if (network.downServers.has(server)) return;
      network.route(packet, server);
      for (const observe of network.observers) observe(packet, this.process.name);
    });
  }

  request(subject: string, data: Uint8Array | string, { timeout = 1000, headers = undefined } = {}) {
    return new Promise((resolve, reject) => {
      const reply = `${this.inbox}.${this.requestCount++}`;
      this.publish(subject, data, { reply, headers });
      const settle = (error?: Error, message?: object) => {
        timer.cancel();
        this.requests.delete(reply);
        if (error) reject(error);
        else resolve(message);
      };
      const timer = this.process.setTimeout(() => settle(new TimeoutError()), timeout);
      this.requests.set(reply, settle);
    });
  }

  subscribe(subject: string, { queue = undefined, callback }) {
    if (this.hasClosed) throw new ClosedConnectionError();
    let isOpen = true;
    const deliver = (packet: Packet) => isOpen && callback(null, new Message(packet));
    const remove = this.network.subscribers.add(subject, {
      queue,
      isListening: () => this.server !== undefined,
      receive: (packet) =>
        this.transmit(packet, "toClient", () => this.process.execute(() => deliver(packet))),
    });
    let unsubscribe: () => void;
    const closed = new Promise<void>((resolve) => {
      unsubscribe = () => {
        isOpen = false;
        remove();
        this.unsubscribes.delete(unsubscribe);
        resolve();
      };
    });
    this.unsubscribes.add(unsubscribe);
    const drain = () => {
      remove();
      return this.flush().finally(unsubscribe);
    };
    return { getSubject: () => subject, unsubscribe, drain, closed };
  }

  /** Resolves once the messages that are now on their way have arrived. */
  async flush(): Promise<void> {
    if (this.hasClosed) throw new ClosedConnectionError();
    const { toServer, toClient } = this.lastArrival;
    await this.process.sleep(Math.max(toServer, toClient) - this.network.scheduler.now);
  }

  status(): AsyncIterable<object> {
    this.statusIterators.push(new QueuedIteratorImpl());
    return this.statusIterators.at(-1);
  }

  isClosed(): boolean {
    return this.hasClosed;
  }

  isDraining(): boolean {
    return false;
  }

  /** Messages that were already sent still arrive, as they do when a socket is closed. */
  async close(): Promise<void> {
    this.hasClosed = true;
    this.server = undefined;
    for (const iterator of this.statusIterators) iterator.stop();
    for (const unsubscribe of this.unsubscribes) unsubscribe();
    for (const settle of [...this.requests.values()]) settle(new RequestError("connection closed"));
  }

  /** Ends the connection of a dead process, in which no code runs any more. */
  abandon(): void {
    this.server = undefined;
  }

  /** Breaks the socket. After `ms`, the client connects to a server that is running, by default a random one. */
  async disconnect(ms: number, server?: number): Promise<void> {
    if (this.server === undefined) return;
    const { scheduler, downServers } = this.network;
    this.server = undefined;
    this.socket++;
    this.lastArrival.toServer = this.lastArrival.toClient = 0;
    this.process.execute(() => this.announce("disconnect"));
    await scheduler.sleep(ms);
    while (this.process.isPaused || downServers.size === this.network.servers) await scheduler.sleep(250);
    if (this.hasClosed || this.process.isDead) return;
    this.server = server === undefined || downServers.has(server) ? this.pickServer() : server;
    this.announce("reconnect");
  }

  private announce(type: string): void {
    for (const iterator of this.statusIterators) iterator.push({ type });
  }

  private pickServer(): number | undefined {
    const { servers, downServers, random } = this.network;
    return random.pick([...Array(servers).keys()].filter((server) => !downServers.has(server)));
  }

  private transmit(
    packet: Packet,
    direction: "toServer" | "toClient",
    arrive: (packet: Packet) => void,
  ): void {
    // The NATS library drops what is published while it is disconnected.
    if (this.server === undefined) return;
    const { network, socket } = this;
    const { scheduler } = network;
    let fate: Fate;
    for (const interfere of this.interferences) fate ??= interfere(packet, direction);
    if (fate?.drop) network.count(`messages lost ${direction === "toServer" ? "from" : "to"} a client`);
    const lateMs = fate?.lateMs ?? fate?.repeatAfterMs;
    if (lateMs !== undefined) {
      network.count(fate.lateMs ? "messages that arrived out of order" : "messages repeated");
      network.deliverLate(lateMs, () => arrive(packet));
    }
    if (fate?.drop || fate?.lateMs) return;
    const at = Math.max(
      this.lastArrival[direction] + 1e-6,
      scheduler.now + network.latency() + this.delayMs[direction],
    );
    this.lastArrival[direction] = at;
    scheduler.after(at - scheduler.now, () => socket === this.socket && arrive(packet));
  }
}

class Message {
  readonly subject: string;
  readonly reply: string;
  readonly headers: Packet["headers"];
  readonly data: Buffer;

  constructor({ subject, reply = "", headers, data }: Packet) {
    [this.subject, this.reply, this.headers, this.data] = [subject, reply, headers, data];
  }

  string(): string {
    return this.data.toString();
  }

  json() {
    return JSON.parse(this.string());
  }
}
