import { type JetStreamManager, jetstreamManager, type StreamInfo } from "@nats-io/jetstream";
import { connect, type NatsConnection } from "@nats-io/transport-node";

export interface Commit {
  partition: string;
  marks: { snapshot?: { at: { time: number }; state: { bytes: number } } };
  entries: { key: string; events: { type: string }[] }[];
}

/** Reads a deployment with a plain NATS client, so that the results do not rely on Latchlog's own code. */
export class LogInspector {
  private constructor(
    readonly nats: NatsConnection,
    private readonly manager: JetStreamManager,
  ) {}

  static async connect(url: string): Promise<LogInspector> {
    const nats = await connect({ servers: url });
    return new LogInspector(nats, await jetstreamManager(nats, { timeout: 30_000 }));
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

  /** Reads and parses each commit of a group, and checks nothing. */
  async read(group: string, take: (commit: Commit) => void): Promise<void> {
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
    const prefix = `latchlog_log_1_${group === undefined ? "" : `${group}_`}`;
    const found: StreamInfo[] = [];
    for await (const info of this.manager.streams.list()) {
      if (info.config.name.startsWith(prefix) && info.state.messages > 0) found.push(info);
    }
    if (found.length === 0) throw new Error(`No stream named ${prefix}… holds anything.`);
    return found;
  }
}
