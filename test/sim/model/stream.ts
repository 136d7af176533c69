import type { StreamConfig } from "@nats-io/jetstream";
import type { Consumer } from "./consumer.js";
import { MessageStore, type StoredPacket } from "./message-store.js";
import { type Network, type Packet, statusPacket } from "./network.js";

/** A leader that is cut off from its replicas answers reads for this long. After that it says that there is no leader. */
const deposedAnswersMs = 20_000;
const heartbeatMs = 1000;

export function apiError(code: number, err_code: number, description: string) {
  return { error: { code, err_code, description } };
}

/** One server's view of the stream, from which it answers a read. */
export interface View {
  readonly store: MessageStore;
  readonly cluster: object | undefined;
}

/** A JetStream stream, with its leader and replicas. */
export class Stream {
  readonly store: MessageStore;
  readonly consumers = new Map<string, Consumer>();
  readonly created: string;
  /** The server that accepts writes. It is undefined during an election. */
  leader: number | undefined;
  /** A former leader that is cut off from the other replicas, with the copy of the stream that it had. */
  deposed: { server: number; store: MessageStore; since: number; unconfirmed: Packet[] } | undefined;
  /** While this is set, the stream refuses writes as if it had reached its `max_bytes`. */
  isFull = false;
  /** How much longer than usual it takes to store a message. */
  diskDelayMs = 0;
  private storedAt = 0;
  private writtenAt = 0;
  private readonly refusedAsFull = new WeakSet<Packet>();
  /** The subjects that have a conditional write in progress. */
  private readonly conditionalWrites = new Set<string>();

  constructor(
    private readonly network: Network,
    public config: StreamConfig,
    /** The servers that have a replica. */
    readonly members: readonly number[],
    private readonly onStored: (message: StoredPacket) => void,
  ) {
    this.store = new MessageStore(Math.max(0, (config.first_seq ?? 0) - 1));
    this.created = new Date(network.scheduler.trueTime).toISOString();
    this.elect();
  }

  /** Whether a client of one server can exchange messages with another. NATS does not relay through a third server. */
  connects(a: number, b: number): boolean {
    const cutOff = this.deposed?.server;
    return (
      a === b || !((a === cutOff && this.members.includes(b)) || (b === cutOff && this.members.includes(a)))
    );
  }

  /** Cuts the leader off from the other replicas. It does not know that yet. */
  depose(): void {
    const { leader, store, network } = this;
    this.deposed = { server: leader, store: store.copy(), since: network.scheduler.now, unconfirmed: [] };
    this.leader = undefined;
  }

  /** Ends the split. If no other leader was elected, the old one now commits the writes that it had accepted. */
  rejoin(): void {
    const { deposed } = this;
    this.deposed = undefined;
    if (deposed && this.leader === undefined && !this.network.downServers.has(deposed.server)) {
      this.leader = deposed.server;
      for (const packet of deposed.unconfirmed) this.write(packet, this.leader);
    }
    this.notifyConsumers();
  }

  /** Elects a leader if there is none and a majority of the replicas can reach each other. */
  elect(): void {
    const voters = this.members.filter((server) => this.isInContact(server));
    if (voters.length > this.members.length / 2) this.leader ??= this.network.random.pick(voters);
  }

  /** The messages that a consumer on this server can see. */
  storeOn(server: number): MessageStore {
    return server === this.deposed?.server ? this.deposed.store : this.store;
  }

  /** Handles a message that a client of `server` has published. */
  write(packet: Packet, server: number): void {
    const { network, leader, deposed } = this;
    const { scheduler } = network;
    if (leader === undefined || !this.connects(server, leader)) {
      const isDeposedListening = deposed && scheduler.now < deposed.since + deposedAnswersMs;
      if (isDeposedListening && this.connects(server, deposed.server)) deposed.unconfirmed.push(packet);
      else if (packet.reply) network.route(statusPacket(packet.reply, 503));
      return;
    }
    const expected = packet.headers?.get("Nats-Expected-Last-Subject-Sequence");
    const isExclusive = Boolean(expected) && this.members.length > 1;
    if (isExclusive && this.conditionalWrites.has(packet.subject)) {
      this.refuse(packet, apiError(400, 10164, "wrong last sequence"));
      return;
    }
    if (isExclusive) this.conditionalWrites.add(packet.subject);
    const syncMs = network.latency() * this.members.length + this.diskDelayMs;
    this.storedAt = Math.max(this.storedAt + 1e-6, scheduler.now + syncMs);
    scheduler.after(this.storedAt - scheduler.now, () => {
      if (isExclusive) this.conditionalWrites.delete(packet.subject);
      const refusal = this.refusalOf(packet, expected);
      if (this.leader !== leader) this.deposed?.unconfirmed.push(packet);
      else if (refusal) this.refuse(packet, refusal);
      else this.commit(packet);
    });
  }

  /** Lets each server that believes itself the leader answer a read. The client takes the first answer. */
  read(packet: Packet, server: number, answer: (view: View) => object): void {
    const { network, leader, deposed } = this;
    const noLeader = apiError(503, 10008, "JetStream system temporarily unavailable");
    const respond = (body: object) =>
      network.scheduler.after(network.latency(), () => network.respond(packet, body));
    this.expire();
    if (deposed && this.connects(server, deposed.server)) {
      const silentMs = network.scheduler.now - deposed.since;
      const cluster = this.clusterInfo(deposed.server, () => ({
        current: true,
        active: (silentMs + 1) * 1e6,
      }));
      network.count("reads answered by a deposed leader");
      respond(silentMs < deposedAnswersMs ? answer({ store: deposed.store, cluster }) : noLeader);
    } else if (leader === undefined && network.random.chance(0.5)) respond(noLeader);
    if (leader === undefined || !this.connects(server, leader)) return;
    const { now } = network.scheduler;
    const active = (0.01 + Math.min(now - this.writtenAt, now % heartbeatMs)) * 1e6;
    const cluster = this.clusterInfo(leader, (replica) =>
      this.isInContact(replica) ? { current: true, active } : { current: false, active: 0 },
    );
    if (deposed) respond(answer({ store: this.store, cluster }));
    else network.respond(packet, answer({ store: this.store, cluster }));
  }

  private refusalOf(packet: Packet, expected: string | undefined) {
    const { store, config } = this;
    this.expire();
    const lastSeq = expected && (store.last(packet.subject)?.seq ?? 0);
    if (expected && lastSeq !== Number(expected))
      return apiError(400, 10071, `wrong last sequence: ${lastSeq}`);
    if (config.max_msg_size > 0 && packet.data.length > config.max_msg_size)
      return apiError(400, 10054, "message size exceeds maximum allowed");
    // NATS never repeats a publish by itself, so a client may rely on a refusal. A repeat of it is refused too.
    if (
      this.isFull ||
      this.refusedAsFull.has(packet) ||
      (config.max_bytes > 0 && store.bytes + MessageStore.sizeOf(packet) >= config.max_bytes)
    ) {
      this.refusedAsFull.add(packet);
      return apiError(503, 10077, "maximum bytes exceeded");
    }
    return undefined;
  }

  private commit(packet: Packet): void {
    const { store, config, network } = this;
    if (config.max_msgs_per_subject === 1) store.remove(({ subject }) => subject === packet.subject);
    const stored = store.append(packet, network.scheduler.trueTime);
    this.writtenAt = network.scheduler.now;
    this.onStored(stored);
    network.respond(packet, { stream: config.name, seq: stored.seq });
    this.notifyConsumers();
  }

  private refuse(packet: Packet, refusal: ReturnType<typeof apiError>): void {
    this.network.count(`writes refused with ${refusal.error.err_code}`);
    this.network.respond(packet, { ...refusal, stream: this.config.name, seq: 0 });
  }

  private expire(): void {
    if (!(this.config.max_age > 0)) return;
    const oldest = this.network.scheduler.trueTime - this.config.max_age / 1e6;
    if (this.store.messages[0]?.time < oldest) this.store.remove(({ time }) => time < oldest);
  }

  private notifyConsumers(): void {
    for (const consumer of this.consumers.values()) consumer.deliver();
  }

  private isInContact(server: number): boolean {
    return server !== this.deposed?.server && !this.network.downServers.has(server);
  }

  private clusterInfo(leader: number, describe: (replica: number) => object): object {
    const replicas = this.members
      .filter((server) => server !== leader)
      .map((server) => ({ name: `n${server}`, ...describe(server) }));
    return { leader: `n${leader}`, replicas: replicas.length > 0 ? replicas : undefined };
  }
}
