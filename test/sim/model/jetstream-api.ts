import { Consumer } from "./consumer.js";
import type { StoredPacket } from "./message-store.js";
import type { Network, Packet } from "./network.js";
import { apiError, Stream, type View } from "./stream.js";
import { matches } from "./subjects.js";

const noSuchStream = apiError(404, 10059, "stream not found");

/** The part of JetStream's request API that Latchlog uses. */
export class JetStreamApi {
  readonly streams = new Map<string, Stream>();
  /** These see every message as it is stored. */
  readonly observers = new Set<(message: StoredPacket) => void>();
  /** How far the servers' clocks are ahead of the true time. */
  clockAheadMs = 0;
  private readonly unsubscribes = new Map<Stream, (() => void)[]>();

  constructor(private readonly network: Network) {
    const handlers: Record<string, (request, packet: Packet, server: number, names: string[]) => unknown> = {
      INFO: () => ({ streams: this.streams.size, storage: 0, limits: { max_storage: -1, max_streams: -1 } }),
      "STREAM.NAMES": (request) => this.names(request),
      "STREAM.CREATE.*": (config) => this.create(config),
      "STREAM.INFO.*": this.read((stream, view, request) =>
        this.infoOf(stream, view, request.subjects_filter),
      ),
      "STREAM.MSG.GET.*": this.read((_, { store }, { seq, last_by_subj, next_by_subj }) => {
        const found = last_by_subj ? store.last(last_by_subj) : store.from(seq, next_by_subj)[0];
        return found && (last_by_subj || next_by_subj || found.seq === seq)
          ? { message: encode(found) }
          : apiError(404, 10037, "no message found");
      }),
      "STREAM.UPDATE.*": this.change((stream, config) => {
        this.configure(stream, config);
        return this.infoOf(stream, { store: stream.store, cluster: undefined });
      }),
      "STREAM.DELETE.*": this.change((stream) => this.remove(stream)),
      "STREAM.PURGE.*": this.change(({ store }, { filter = ">", seq = Number.POSITIVE_INFINITY }) => ({
        success: true,
        purged: store.remove((message) => message.seq < seq && matches(filter, message.subject)),
      })),
      "STREAM.MSG.DELETE.*": this.change(({ store }, { seq }) =>
        store.remove((message) => message.seq === seq)
          ? { success: true }
          : apiError(500, 10057, "no message found"),
      ),
      "CONSUMER.CREATE.*.>": ({ config }, _, server, [, name]) =>
        this.addConsumer(this.streams.get(name), config, server),
      "CONSUMER.DELETE.*.*": (_, __, ___, [, stream, name]) => {
        const consumer = this.streams.get(stream)?.consumers.get(name);
        consumer?.remove();
        return consumer ? { success: true } : apiError(404, 10014, "consumer not found");
      },
    };
    for (const [verb, handle] of Object.entries(handlers)) {
      const receive = (packet: Packet, server: number) => {
        const request = packet.data.length > 0 ? JSON.parse(packet.data.toString()) : {};
        const answer = handle(request, packet, server, packet.subject.split(".").slice(3));
        if (answer) network.respond(packet, answer);
      };
      network.subscribers.add(`$JS.API.${verb}`, { receive });
    }
  }

  /** A handler for a read, which a deposed leader may also answer. */
  private read(answer: (stream: Stream, view: View, request) => object) {
    return (request, packet: Packet, server: number, names: string[]) => {
      const stream = this.streams.get(names.at(-1));
      return stream ? stream.read(packet, server, (view) => answer(stream, view, request)) : noSuchStream;
    };
  }

  /** A handler for a change, which gets no answer unless the stream's leader can be reached. */
  private change(apply: (stream: Stream, request) => object) {
    return (request, _, server: number, names: string[]) => {
      const stream = this.streams.get(names.at(-1));
      if (!stream) return noSuchStream;
      return stream.leader !== undefined && stream.connects(server, stream.leader)
        ? apply(stream, request)
        : undefined;
    };
  }

  private names({ subject, offset = 0 }): object {
    const overlaps = (filter: string) => !subject || matches(subject, filter) || matches(filter, subject);
    const names = [...this.streams].flatMap(([name, { config }]) =>
      config.subjects.some(overlaps) ? name : [],
    );
    const type = "io.nats.jetstream.api.v1.stream_names_response";
    return { type, total: names.length, offset, limit: 1024, streams: names.sort().slice(offset) };
  }

  private create(config): object {
    const { network, streams } = this;
    const { name, num_replicas = 1 } = config;
    const existing = streams.get(name);
    if (existing && JSON.stringify(existing.config.metadata) !== JSON.stringify(config.metadata))
      return apiError(400, 10058, "stream name already in use with a different configuration");
    if (num_replicas > 1 && network.servers === 1)
      return apiError(500, 10074, "replicas > 1 not supported in non-clustered mode");
    const running = [...Array(network.servers).keys()].filter((server) => !network.downServers.has(server));
    if (num_replicas > running.length) return apiError(400, 10005, "no suitable peers for placement");
    const members = network.random.shuffled(running).slice(0, num_replicas);
    const onStored = (message: StoredPacket) => {
      for (const observe of this.observers) observe(message);
    };
    const stream = existing ?? new Stream(network, config, members, onStored);
    this.configure(stream, config);
    streams.set(name, stream);
    return this.infoOf(stream, { store: stream.store, cluster: undefined });
  }

  private configure(stream: Stream, config): void {
    const unlimited = { max_bytes: -1, max_msgs: -1, max_consumers: -1, max_msg_size: -1, max_age: 0 };
    stream.config = { ...unlimited, subjects: [config.name], num_replicas: 1, ...config };
    for (const unsubscribe of this.unsubscribes.get(stream) ?? []) unsubscribe();
    const subscriber = { receive: (packet: Packet, server: number) => stream.write(packet, server) };
    this.unsubscribes.set(
      stream,
      stream.config.subjects.map((subject) => this.network.subscribers.add(subject, subscriber)),
    );
  }

  private remove(stream: Stream): object {
    for (const unsubscribe of this.unsubscribes.get(stream)) unsubscribe();
    for (const consumer of stream.consumers.values()) consumer.remove();
    this.streams.delete(stream.config.name);
    return { success: true };
  }

  /** NATS puts a consumer on any server that has a replica, even one that is cut off or that the client cannot reach. */
  private addConsumer(stream: Stream | undefined, config, from: number): object | undefined {
    if (!stream) return noSuchStream;
    const { network } = this;
    const server = network.random.pick(stream.members.filter((each) => !network.downServers.has(each)));
    if (server === undefined) return undefined;
    const consumer = stream.consumers.get(config.name) ?? new Consumer(network, stream, config, server);
    const cluster = network.servers > 1 ? { leader: `n${consumer.server}` } : undefined;
    return stream.connects(from, consumer.server)
      ? { name: config.name, stream_name: stream.config.name, config, cluster, num_pending: consumer.pending }
      : undefined;
  }

  private infoOf(
    { config, created, consumers }: Stream,
    { store, cluster }: View,
    subjectsFilter?: string,
  ): object {
    const ts = new Date(this.network.scheduler.trueTime + this.clockAheadMs).toISOString();
    return {
      config,
      created,
      state: { ...store.state(subjectsFilter), consumer_count: consumers.size },
      cluster,
      ts,
    };
  }
}

function encode({ subject, seq, headers, data, time }: StoredPacket): object {
  return {
    subject,
    seq,
    hdrs: headers && Buffer.from(headers.toString()).toString("base64"),
    data: data.length > 0 ? data.toString("base64") : undefined,
    time: new Date(time).toISOString(),
  };
}
