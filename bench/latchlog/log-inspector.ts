import { type JetStreamManager, jetstreamManager, type StreamInfo } from "@nats-io/jetstream";
import { connect, type NatsConnection } from "@nats-io/transport-node";

export interface Commit {
  partition: string;
  marks: { snapshot?: { at: { time: number }; state: { bytes: number } } };
  entries: Entry[];
}

interface Entry {
  key: string;
  caller: string;
  events: { type: string }[];
}

/** Reads a deployment with a plain NATS client, so that the results do not rely on Latchlog's own code. */
export class LogInspector {
  private constructor(
    readonly nats: NatsConnection,
    private readonly manager: JetStreamManager,
    private readonly logPrefix: string,
  ) {}

  /** `logPrefix` is how the names of the log streams begin. */
  static async connect(url: string, logPrefix = "latchlog_log_1_"): Promise<LogInspector> {
    const nats = await connect({ servers: url.split(","), noAsyncTraces: true });
    return new LogInspector(nats, await jetstreamManager(nats, { timeout: 30_000 }), logPrefix);
  }

  /** The size of one group's log, or of all. */
  async size(group?: string): Promise<{ commits: number; bytes: number }> {
    const size = { commits: 0, bytes: 0 };
    for (const { state } of await this.streams(group)) {
      size.commits += state.messages;
      size.bytes += state.bytes;
    }
    return size;
  }

  /** Reads and parses each commit of one group or of all, and checks nothing. */
  async read(group: string | undefined, take: (commit: Commit) => void): Promise<void> {
    for (const { config, state } of await this.streams(group)) {
      const consumer = await this.manager.jetstream().consumers.get(config.name);
      for await (const { data, seq } of await consumer.consume({ max_bytes: 8 * 2 ** 20 })) {
        take(JSON.parse(Buffer.from(data.buffer, data.byteOffset, data.length).toString()));
        if (seq >= state.last_seq) break;
      }
    }
  }

  async countEvents(group: string, type: string): Promise<number> {
    let count = 0;
    await this.read(group, ({ entries }) => {
      for (const { events } of entries) for (const event of events) if (event.type === type) count++;
    });
    return count;
  }

  async countEntries(matches: (entry: Entry) => boolean = () => true): Promise<number> {
    let count = 0;
    await this.read(undefined, ({ entries }) => {
      count += entries.filter(matches).length;
    });
    return count;
  }

  /** How many streams the deployment has, and how much storage one copy of them reserves. It omits the `bench` group. */
  async reservations(): Promise<{ streams: number; reservedMiB: number }> {
    const total = { streams: 0, reservedMiB: 0 };
    for await (const { config } of this.manager.streams.list()) {
      if (config.name.includes("_bench")) continue;
      total.streams++;
      total.reservedMiB += Math.max(0, config.max_bytes) / 2 ** 20;
    }
    return total;
  }

  /** The last commit of a group that has one stream. */
  async last(group: string): Promise<Commit | undefined> {
    const [stream] = await this.streams(group);
    if (stream === undefined) return undefined;
    const query = { seq: stream.state.last_seq };
    return (await this.manager.streams.getMessage(stream.config.name, query))?.json();
  }

  /** The number of command IDs in the deduplication tables. The deployment must have only one host. */
  async rememberedIds(): Promise<number> {
    const reply = await this.nats.request("latchlog.status.admin", "", { timeout: 30_000 });
    const { partitions } = reply.json<{ partitions: { rememberedIds: number }[] }>();
    return partitions.reduce((sum, { rememberedIds }) => sum + rememberedIds, 0);
  }

  private async streams(group?: string): Promise<StreamInfo[]> {
    const prefix = `${this.logPrefix}${group === undefined ? "" : `${group}_`}`;
    const found: StreamInfo[] = [];
    for await (const info of this.manager.streams.list()) {
      if (info.config.name.startsWith(prefix) && info.state.messages > 0) found.push(info);
    }
    if (found.length === 0) throw new Error(`No stream named ${prefix}… holds anything.`);
    return found;
  }
}
