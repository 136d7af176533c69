import { hash } from "node:crypto";
import { type Deployment, readDeployment } from "../../../src/engine/log/deployment.js";
import { PartitionLog } from "../../../src/engine/log/partition-log.js";
import { compactionSnapshotOf } from "../../../src/engine/log/snapshot.js";
import type { JetStream } from "../../../src/engine/nats/jetstream.js";
import { StreamReader } from "../../../src/engine/nats/stream-reader.js";
import { partitionsOf } from "../../../src/engine/routing/layout.js";
import { withoutMessage } from "../../support/nats/tcp-proxy.js";
import { realNow } from "./clocks.js";
import type { History } from "./history.js";

/** Copies each commit into the history as it is stored, without validating it, so that trimming loses no evidence. */
export class LogRecorder {
  readonly snapshots = new Set<string>();
  readonly compactionSnapshots = new Set<string>();
  /** The last stream sequence read, by subject. */
  private readonly readTo = new Map<string, number>();
  readonly logs: PartitionLog[];
  private readonly readers: StreamReader[] = [];

  /** Use `start`, unless you call `record` yourself. */
  constructor(
    js: JetStream,
    readonly deployment: Deployment,
    private readonly history: History,
    private readonly onViolation: (rule: string, problem: string) => void,
  ) {
    this.logs = Object.entries(deployment.groups)
      .flatMap(([name, placement]) => partitionsOf(deployment.layout, { name, placement }))
      .map((partition) => new PartitionLog(js, deployment, partition));
    for (const { partition } of this.logs) history.log.set(partition.name, []);
  }

  static async start(
    js: JetStream,
    history: History,
    onViolation: LogRecorder["onViolation"],
  ): Promise<LogRecorder> {
    const recorder = new LogRecorder(js, await js.retry(() => readDeployment(js)), history, onViolation);
    for (const log of recorder.logs) void recorder.watch(log);
    return recorder;
  }

  record(partition: string, data: Buffer): void {
    const commits = this.history.log.get(partition);
    const { counter, epoch, time, prev, entries, marks } = JSON.parse(data.toString());
    commits.push({
      counter,
      epoch,
      time,
      isClockReset: marks.clockReset?.counter === counter,
      prev,
      entries,
      hash: hash("sha256", data),
      seenAt: realNow(),
    });
    if (marks.snapshot) this.snapshots.add(marks.snapshot.state.id);
    if (marks.base) this.compactionSnapshots.add(marks.base.state.id);
    // Abort the run, because no host will serve a log with a gap or a fork.
    if (counter !== commits.length) this.onViolation("stopped", `${partition} has a gap or a fork`);
  }

  epochOf(partition: string): number {
    return this.history.log.get(partition)?.at(-1)?.epoch ?? 0;
  }

  /** A proxy hook that drops a host's request to trim commits that are not recorded yet. The host retries later. */
  withoutEarlyTrims(chunk: Buffer): Buffer | undefined {
    if (!chunk.includes("STREAM.PURGE.latchlog_log_")) return undefined;
    let rest = chunk;
    for (const [text, subject, seq] of chunk
      .toString()
      .matchAll(/"filter":"(latchlog\.log\.[^"]+)","seq":(\d+)/g)) {
      if (Number(seq) - 1 > (this.readTo.get(subject) ?? 0)) rest = withoutMessage(rest, text) ?? rest;
    }
    return rest;
  }

  async hasCaughtUp(): Promise<boolean> {
    const heads = await Promise.all(this.logs.map((log) => log.last()));
    return heads.every((head) => !head || this.history.log.get(head.partition).length >= head.counter);
  }

  /** Reads the log again and verifies it, including its signatures. The commits must match those that were recorded. */
  async audit(): Promise<void> {
    for (const log of this.logs) {
      const seen = this.history.log.get(log.partition.name);
      const reached = seen.length;
      const last = await log.last();
      if ((last?.counter ?? 0) < reached) throw new Error(`${log.partition.name} has been truncated`);
      const reader = log.read(compactionSnapshotOf(last?.marks)?.ref.at);
      try {
        for await (const commits of reader.upTo(reached)) {
          const changed = commits.find(({ counter, hash }) => hash !== (seen[counter - 1]?.hash ?? hash));
          if (changed) throw new Error(`commit ${changed.counter} of ${changed.partition} has changed`);
        }
      } finally {
        reader.close();
      }
    }
  }

  close(): void {
    for (const reader of this.readers) reader.close();
  }

  private async watch({ js, location, partition }: PartitionLog): Promise<void> {
    const reader = new StreamReader(js, location, 0);
    this.readers.push(reader);
    try {
      for (;;) {
        for (const { seq, data } of await reader.next()) {
          this.readTo.set(location.subject, seq);
          this.record(partition.name, data);
        }
      }
    } catch (error) {
      if (error.code !== "closed") this.onViolation("chain", `${partition.name}: ${error.message}`);
    }
  }
}
