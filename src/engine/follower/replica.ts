import type { StreamState } from "@nats-io/jetstream";
import { Condition } from "../base/condition.js";
import { asError, hasCode, LatchlogError } from "../base/errors.js";
import { clockResetAt, type Head, origin } from "../log/commit.js";
import { type Deployment, readDeployment } from "../log/deployment.js";
import { checkedLastCommit } from "../log/fence.js";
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

/** If a stored commit has not arrived after this long, the replica assumes that it was lost in transit. */
const overdueMs = 500;

export interface ReplicaSpec {
  readonly js: JetStream;
  readonly projection: Projection;
  /** The tenant to follow, or undefined to follow all tenants. */
  readonly tenant: string | undefined;
}

export interface ReplicaListener {
  wantsChanges(): boolean;
  /** Called after each commit has been applied. */
  onCommit(changes: readonly Change[]): void;
  /** Called after each batch of commits, when the replica finds that it is behind, and when it closes. */
  onProgress(): void;
}

/** A replica's progress through one partition's log. */
interface PartitionCursor {
  readonly log: PartitionLog;
  readonly reader: LogReader;
  applied: Head;
  /** The counter of the partition's last clock reset at the time that this replica was built, or 0 if it had none. */
  readonly clockResetCounter: number;
  /** The replica has confirmed that it has all of this partition's commits up to this stream sequence. */
  checkedSeq: number;
  /** How many messages had been removed from the stream when `checkedSeq` was set. */
  removedMessages: number;
  /** At least this many of the partition's commits have been trimmed from the stream. */
  trimmedCommits: number;
  /** The counter of the latest commit that was found to be stored while the replica was waiting for it to arrive. */
  overdueCounter: number;
}

/**
 * One copy of a projection's read model, with the readers that keep it up to date. A replica closes at its first
 * error. The follower then replaces it, and never repairs it.
 */
export class Replica {
  /** Why the replica closed. It is undefined while the replica is running. */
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

  /** Loads each partition's starting snapshot, if it has one, and starts to apply the commits after it. */
  static async start(spec: ReplicaSpec, useSnapshots: boolean): Promise<Replica> {
    const { js, projection, tenant } = spec;
    const deployment = await readDeployment(js);
    const projector = new Projector(projection, tenant);
    const starts: { log: PartitionLog; head: Head; clockResetCounter: number }[] = [];
    for (const partition of partitionsFor(spec, deployment)) {
      const log = new PartitionLog(js, deployment, partition);
      const checkpoints = (await checkedLastCommit(log, await fencedCounter(log)))?.marks;
      projector.beginPartition(log, checkpoints);
      const snapshot = startSnapshotFor(projection, log, checkpoints, useSnapshots);
      try {
        if (snapshot) await readSnapshot(log, snapshot, projector.snapshotSink(log, snapshot.ref));
      } catch (error) {
        // An ordinary snapshot is only a cache, so the follower can also do without the permission to read it.
        const isUnusable = isLostSnapshot(error) || hasCode(error, "forbidden");
        if (snapshot?.kind === "snap" && isUnusable) return Replica.start(spec, false);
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

  /** The number of commits that are known to be stored but have not yet been applied. */
  get lag(): number {
    let lag = 0;
    for (const { reader, applied, overdueCounter } of this.cursors.values()) {
      lag += Math.max(reader.head.counter + reader.source.pending, overdueCounter) - applied.counter;
    }
    return lag;
  }

  /**
   * Resolves once the replica has applied every commit that the streams' leaders held at the time of this call. The
   * result is the latest time, on the steady clock, at which all those servers are known to have still been
   * leaders.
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
            // A clock reset changes the state without events. The follower must rebuild from the reset's snapshot.
            throw new LatchlogError("log_replaced", `the clock of ${commit.partition} was reset`);
          }
          const changes = this.listener?.wantsChanges() ? [] : undefined;
          this.projector.apply(cursor.log, commit, changes);
          cursor.applied = commit;
          this.listener?.onCommit(changes ?? []);
        }
        // Keep only the head, so that the last commit's entries can be garbage collected.
        cursor.applied = cursor.reader.head;
        this.progressed.notifyAll();
        this.listener?.onProgress();
      }
    } catch (error) {
      // Close synchronously, before any read can run. A fold that threw has left part of a commit in the model.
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

  /** `appliedBefore` is the last commit that had been applied when the leader was asked for the stream's `state`. */
  private async catchUpPartition(
    cursor: PartitionCursor,
    appliedBefore: Head,
    state: StreamState,
  ): Promise<void> {
    const { js } = this;
    const { location } = cursor.log;
    // Wait for the partition's last message, and then also for this many commits. A deposed NATS leader may answer
    // the request for the last message, but this count is known to come from the current leader.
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

  /**
   * Waits until `isFarEnough` returns true. If commits stop arriving, it reopens the reader, and eventually throws.
   */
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
        throw source.lastError ?? new LatchlogError("unavailable", "the log is not arriving");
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
