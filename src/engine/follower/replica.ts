import type { StreamState } from "@nats-io/jetstream";
import { Condition } from "../base/condition.js";
import { asError, LatchlogError } from "../base/errors.js";
import { clockResetAt, type Head, origin } from "../log/commit.js";
import { type Deployment, readDeployment } from "../log/deployment.js";
import { lastOfWholeLog } from "../log/fence.js";
import { type LogReader, PartitionLog } from "../log/partition-log.js";
import { isLostSnapshot, readSnapshot } from "../log/snapshot.js";
import type { Projection } from "../model/projection.js";
import { identityOf, type JetStream } from "../nats/jetstream.js";
import { leaderInfo, readCurrent } from "../nats/leader.js";
import { stallMs } from "../nats/stream-reader.js";
import type { Partition } from "../routing/layout.js";
import { Router } from "../routing/router.js";
import { type Change, Projector } from "./projector.js";
import { fencedCounter, startSnapshotFor } from "./start-snapshot.js";

/** A message that has not come in this long, though the leader has it, was lost on the way. */
const overdueMs = 500;

export interface ReplicaSpec {
  readonly js: JetStream;
  readonly projection: Projection;
  /** Undefined for all tenants. */
  readonly tenant: string | undefined;
}

export interface ReplicaListener {
  wantsChanges(): boolean;
  /** After each commit. */
  onCommit(changes: readonly Change[]): void;
  /** After a batch of commits, on learning that it is behind, and at the replica's end. */
  onProgress(): void;
}

interface PartitionCursor {
  readonly log: PartitionLog;
  readonly reader: LogReader;
  applied: Head;
  /** The commit of the last clock reset when this replica was built, or 0. */
  readonly clockResetCounter: number;
  /** The stream has been seen to hold nothing more for this partition up to here. */
  checkedSeq: number;
  /** How many messages had been removed from the stream by then. */
  removedMessages: number;
  /** At least this many of the partition's commits have been trimmed from the stream. */
  trimmedCommits: number;
  /** A commit that is known to be stored, though it has not arrived. */
  overdueCounter: number;
}

/** One copy of a projection, kept up with the log until something goes wrong. It is never repaired, only replaced. */
export class Replica {
  /** Why it has ended. */
  error: Error | undefined;
  listener: ReplicaListener | undefined;
  private readonly progressed: Condition;

  private constructor(
    private readonly js: JetStream,
    readonly deployment: Deployment,
    readonly projector: Projector,
    readonly cursors: ReadonlyMap<string, PartitionCursor>,
  ) {
    this.progressed = new Condition(js.runtime);
    for (const cursor of cursors.values()) void this.applyCommits(cursor);
  }

  /** Loads each partition's snapshot or base, and begins on what follows it. */
  static async start(spec: ReplicaSpec, useSnapshots: boolean): Promise<Replica> {
    const { js, projection, tenant } = spec;
    const deployment = await readDeployment(js);
    const projector = new Projector(projection, tenant);
    const starts: { log: PartitionLog; head: Head; clockResetCounter: number }[] = [];
    for (const partition of partitionsFor(spec, deployment)) {
      const log = new PartitionLog(js, deployment, partition);
      const checkpoints = (await lastOfWholeLog(log, await fencedCounter(log)))?.marks;
      projector.begin(log, checkpoints);
      const snapshot = startSnapshotFor(projection, log, checkpoints, useSnapshots);
      try {
        if (snapshot) await readSnapshot(log, snapshot, projector.seedsFrom(log, snapshot.ref));
      } catch (error) {
        if (snapshot?.kind === "snap" && isLostSnapshot(error)) return Replica.start(spec, false);
        throw error;
      }
      starts.push({
        log,
        head: snapshot?.ref.at ?? origin,
        clockResetCounter: checkpoints?.clockReset?.counter ?? 0,
      });
    }
    const cursors = starts.map(({ log, head, clockResetCounter }): [string, PartitionCursor] => {
      const reader = log.read(head);
      return [
        log.partition.name,
        {
          log,
          reader,
          applied: reader.head,
          clockResetCounter,
          checkedSeq: 0,
          removedMessages: 0,
          trimmedCommits: 0,
          overdueCounter: 0,
        },
      ];
    });
    return new Replica(js, deployment, projector, new Map(cursors));
  }

  get counters(): Record<string, number> {
    return Object.fromEntries(Array.from(this.cursors, ([name, { applied }]) => [name, applied.counter]));
  }

  /** Commits that NATS was last known to hold beyond those applied. */
  get lag(): number {
    let lag = 0;
    for (const { reader, applied, overdueCounter } of this.cursors.values()) {
      lag += Math.max(reader.head.counter + reader.source.pending, overdueCounter) - applied.counter;
    }
    return lag;
  }

  /**
   * Resolves once it holds all that the streams' leaders held when this was called. The result is the moment,
   * on the steady clock, up to which those leaders are known not to have been deposed.
   */
  async catchUp(): Promise<number> {
    if (this.error) throw this.error;
    const byStream = new Map<string, PartitionCursor[]>();
    for (const cursor of this.cursors.values()) {
      byStream.set(cursor.log.location.stream, [...(byStream.get(cursor.log.location.stream) ?? []), cursor]);
    }
    const confirmations = await Promise.all(
      Array.from(byStream, ([stream, cursors]) => this.catchUpStream(stream, cursors)),
    );
    if (this.error) throw this.error;
    return Math.min(...confirmations);
  }

  close(error: Error = new LatchlogError("closed", "the follower is closed")): void {
    if (this.error) return;
    this.error = error;
    for (const { reader } of this.cursors.values()) reader.close();
    this.progressed.notifyAll();
    this.listener?.onProgress();
  }

  private async applyCommits(cursor: PartitionCursor): Promise<void> {
    try {
      for (;;) {
        for (const commit of await cursor.reader.next()) {
          if (this.error) return;
          if (clockResetAt(commit)?.expiredUpTo !== undefined && commit.counter > cursor.clockResetCounter) {
            // The reset changes the state without events, and leaves a snapshot of the result.
            throw new LatchlogError("log_replaced", `the clock of ${commit.partition} was reset`);
          }
          const changes = this.listener?.wantsChanges() ? [] : undefined;
          this.projector.apply(cursor.log, commit, changes);
          cursor.applied = commit;
          this.listener?.onCommit(changes ?? []);
        }
        // The head alone, so that the last commit's entries can be collected.
        cursor.applied = cursor.reader.head;
        this.progressed.notifyAll();
        this.listener?.onProgress();
      }
    } catch (error) {
      // With no pause: a fold that threw has left half a commit in the model.
      this.close(asError(error));
    }
  }

  private async catchUpStream(stream: string, cursors: readonly PartitionCursor[]): Promise<number> {
    const before = cursors.map((cursor) => ({ cursor, appliedBefore: cursor.applied }));
    const info = await leaderInfo(this.js, stream, ">");
    for (const { reader } of cursors) reader.source.identity ??= identityOf(info);
    const isReplaced = before.some(
      ({ cursor, appliedBefore }) =>
        info.state.last_seq < appliedBefore.seq || cursor.reader.source.identity !== identityOf(info),
    );
    if (isReplaced) throw this.closeAsReplaced(stream);
    await Promise.all(
      before.map(({ cursor, appliedBefore }) => this.catchUpPartition(cursor, appliedBefore, info.state)),
    );
    return info.confirmedAt;
  }

  /** `had` is what the track had applied before the leader was asked for the stream's `state`. */
  private async catchUpPartition(
    cursor: PartitionCursor,
    appliedBefore: Head,
    state: StreamState,
  ): Promise<void> {
    const { js } = this;
    const { location } = cursor.log;
    // A deposed leader may answer the request for the last message, but this count is the current leader's.
    const storedCommits = state.subjects?.[location.subject] ?? 0;
    const removedMessages = state.last_seq - state.messages;
    const mayHaveChanged =
      Math.max(cursor.applied.seq, cursor.checkedSeq) < state.last_seq ||
      cursor.removedMessages !== removedMessages;
    if (mayHaveChanged) {
      const lastSeq = async (): Promise<number> => (await js.last(location))?.seq ?? 0;
      const seq = await readCurrent(js, location.stream, lastSeq, (answer) => answer >= appliedBefore.seq);
      if (seq < appliedBefore.seq) throw this.closeAsReplaced(location.stream);
      await this.waitUntilApplied(cursor, (applied) => applied.seq >= seq);
      [cursor.checkedSeq, cursor.removedMessages] = [state.last_seq, removedMessages];
    }
    cursor.trimmedCommits = Math.max(cursor.trimmedCommits, appliedBefore.counter - storedCommits);
    const counter = cursor.trimmedCommits + storedCommits;
    await this.waitUntilApplied(cursor, (applied) => applied.counter >= counter);
  }

  private closeAsReplaced(stream: string): Error {
    const error = new LatchlogError("stream_replaced", `${stream} no longer holds what was read from it`);
    this.close(error);
    return this.error ?? error;
  }

  private async waitUntilApplied(
    cursor: PartitionCursor,
    isFarEnough: (applied: Head) => boolean,
  ): Promise<void> {
    const { source } = cursor.reader;
    for (let stalledMs = 0, waitMs = overdueMs; !isFarEnough(cursor.applied); ) {
      if (this.error) throw this.error;
      const { counter } = cursor.applied;
      const hasProgressed = (): boolean => this.error !== undefined || cursor.applied.counter > counter;
      if (await this.progressed.until(hasProgressed, waitMs)) {
        [stalledMs, waitMs] = [0, overdueMs];
        continue;
      }
      stalledMs += waitMs;
      waitMs *= 2;
      if (stalledMs > stallMs / 2)
        throw source.trouble ?? new LatchlogError("unavailable", "the log is not arriving");
      source.reopen();
      cursor.overdueCounter = (await cursor.log.last())?.counter ?? 0;
      this.listener?.onProgress();
    }
  }
}

function partitionsFor({ projection, tenant }: ReplicaSpec, deployment: Deployment): Partition[] {
  const router = new Router(deployment.layout);
  const groups = new Map(projection.folds.map(({ actor }) => [actor.group.name, actor.group]));
  return [...groups.values()].flatMap((group) => {
    const placement = Object.hasOwn(deployment.groups, group.name)
      ? deployment.groups[group.name]
      : undefined;
    if (placement !== group.placement) {
      const problem = `${projection.name} reads the ${group.placement} group "${group.name}", which no host has served`;
      throw new LatchlogError("unknown_group", `${problem}; start one with \`latchlog serve --actors FILE\``);
    }
    return tenant === undefined ? router.partitionsOf(group) : router.partitionsOfTenant(group, tenant);
  });
}
