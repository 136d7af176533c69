import { Condition } from "../../base/condition.js";
import { LatchlogError } from "../../base/errors.js";
import { type CommitCheckpoints, isAhead } from "../../log/commit.js";
import type { LogWriter } from "../../log/log-writer.js";
import type { Group } from "../../model/group.js";
import { QueueTrimmer } from "../../nats/queue-trimmer.js";
import { failure, type OwnedPartitionStatus } from "../../protocol/messages.js";
import { countRejection, type HostContext } from "../context.js";
import { AsyncSteps } from "./async-steps.js";
import { CommandInbox } from "./command-inbox.js";
import { type BatchDependencies, CommitBatch } from "./commit-batch.js";
import { DuplicateResponder } from "./duplicate-responder.js";
import type { PartitionState } from "./partition-state.js";
import { QueueProgress } from "./queue-progress.js";
import { ReactionRunner } from "./reaction-runner.js";
import { ShardResolver } from "./shard-resolver.js";
import { Snapshotter } from "./snapshotter.js";
import { TimerService } from "./timer-service.js";

/** The longest that the loop sleeps when it is idle, and when a queued command is blocked. */
const idleMs = 1000;
const blockedMs = 50;
/** When a write has taken this long, callers on the direct lane are told that the partition is unavailable. */
const slowWriteMs = 2000;
const rowsPerSweep = 4000;
const maxRunningTimers = 500;
/** A new owner can work through a full queue in this time. */
const queueCatchUpMs = 60_000;

/**
 * The single writer of one partition. Its loop decides the commands that have arrived, stores them as one commit
 * (group commit), and then sends their replies. Commands that arrive during a commit share the next one.
 *
 * The state in memory is ahead of the log only while a commit is in flight. If that commit fails, the whole processor
 * is thrown away, and the partition is loaded from the log again.
 */
export class PartitionProcessor {
  /** Resolves after `handOver`. It rejects if a write failed, or another host has taken the partition. */
  readonly ended: Promise<void>;
  private readonly dependencies: BatchDependencies;
  private readonly inbox: CommandInbox;
  private readonly timers: TimerService;
  private readonly snapshotter: Snapshotter;
  private readonly duplicates: DuplicateResponder;
  private readonly queueTrimmer: QueueTrimmer;
  private readonly asyncSteps: AsyncSteps;
  private readonly reactionRunners: ReactionRunner[];
  private readonly wakeUp: Condition;
  private readonly tookOverAt: number;
  private batchInFlight: CommitBatch | undefined;
  private batchCount = 0;
  /** Changes to the checkpoints that the next commit must store. */
  private checkpointUpdates: { changes: CommitCheckpoints; resolve(): void }[] = [];
  private isHandingOver = false;

  constructor(
    private readonly context: HostContext,
    group: Group,
    private readonly state: PartitionState,
    private readonly writer: LogWriter,
    /** Aborted, with the reason, when this host's ownership of the partition ends. */
    private readonly ownership: AbortController,
  ) {
    const { log, store, dedupTable } = state;
    const { signal } = ownership;
    const execution = { store, registry: context.registry, router: context.router };
    const shardResolver = new ShardResolver(context, execution, log.partition);
    const checkpoint = (changes: CommitCheckpoints = {}): Promise<void> => this.checkpoint(changes);
    this.dependencies = { context, execution, shardResolver, dedupTable };
    this.wakeUp = new Condition(context.runtime);
    this.tookOverAt = writer.time;
    this.timers = new TimerService(context, execution, log.partition);
    this.reactionRunners = context.reactions
      .filter(({ actor }) => actor.group.name === group.name)
      .map((reaction) => {
        const cursors = writer.checkpoints.reactions ?? {};
        const cursor = (Object.hasOwn(cursors, reaction.name) && cursors[reaction.name]) || writer.head;
        return new ReactionRunner(context, reaction, log, cursor, writer.head, checkpoint, signal);
      });
    this.snapshotter = new Snapshotter(
      context,
      group,
      state,
      writer,
      this.reactionRunners,
      checkpoint,
      signal,
    );
    this.queueTrimmer = new QueueTrimmer(context.js, context.js.names.queue(log.partition));
    this.duplicates = new DuplicateResponder(log, () => this.onCommandsReleased());
    this.inbox = new CommandInbox(context, log.partition, writer.checkpoints.queue, {
      inProgress: () => ({
        length: this.asyncSteps.commands.size + this.duplicates.length,
        bytes: this.asyncSteps.bytes + this.duplicates.bytes,
      }),
      onArrival: () => this.wakeUp.notifyAll(),
      onAlreadyConsumed: (seq) => this.queueTrimmer.consumed(seq),
      onFailure: (error) => ownership.abort(error),
    });
    this.asyncSteps = new AsyncSteps(context, execution, this.inbox.direct, () => this.onCommandsReleased());
    signal.addEventListener("abort", () => this.wakeUp.notifyAll());
    this.ended = this.run().finally(() => this.close());
  }

  get status(): OwnedPartitionStatus {
    const { log, store, dedupTable } = this.state;
    const { epoch, counter } = this.writer.head;
    return {
      name: log.partition.name,
      epoch,
      counter,
      rows: store.size,
      rememberedIds: dedupTable.size,
      waiting: this.inbox.direct.length + this.inbox.queued.length + this.asyncSteps.commands.size,
      unread: this.inbox.unread,
      reactions: this.reactionRunners.map(({ status }) => status),
    };
  }

  /** Whether NATS is failing to confirm the current write. */
  get isStalled(): boolean {
    return this.inbox.unavailableBecause !== undefined;
  }

  /** Stops accepting commands. The processor ends once it has answered the direct commands that it already has. */
  async handOver(): Promise<void> {
    await this.inbox.drain();
    this.isHandingOver = true;
    this.wakeUp.notifyAll();
  }

  private async run(): Promise<void> {
    const { store, dedupTable } = this.state;
    for (;;) {
      this.ownership.signal.throwIfAborted();
      const now = this.now();
      // Remove only rows that had expired by `writer.time`, the last time stored in NATS. The next owner may resume
      // from that time, so a row removed by the later `now` could be live again after a takeover.
      const moreToSweep = store.sweep(this.writer.time, rowsPerSweep);
      dedupTable.forget(this.dedupTimeAt(this.writer.time));
      if (!this.isHandingOver) this.snapshotter.startDueTask(now);
      const batch = this.buildBatch(now);
      if (!batch.isEmpty || this.checkpointUpdates.length > 0 || this.mustWriteFence(now))
        await this.commit(batch);
      else if (this.isHandingOver && this.asyncSteps.commands.size + this.duplicates.length === 0) return;
      else if (moreToSweep) await this.context.runtime.nextTurn();
      else
        await this.wakeUp.wait(
          Math.min(this.inbox.queued.length > 0 ? blockedMs : idleMs, this.nextTimerAt() - now),
        );
    }
  }

  /** The time for the next commit. If the clock is slightly behind the log, time stands still until it catches up. */
  private now(): number {
    const now = this.context.clock.now();
    // If the clock is over 30 s behind the log, end this processor. The next takeover resets the partition's time,
    // unless an entry is dated in the future. In that case an operator must run `latchlog clock reset`.
    if (isAhead(this.writer.time, now)) throw new LatchlogError("clock_skew", "the clock was set back");
    return Math.max(now, this.writer.time);
  }

  /**
   * An idle partition writes to its fence for two reasons. The fence records the log's length, which reveals a log
   * that later loses its end. It also records the time, which must advance before expired rows and IDs can be freed.
   */
  private mustWriteFence(now: number): boolean {
    const { writer } = this;
    const { store, dedupTable } = this.state;
    if (now < writer.time + idleMs) return this.isHandingOver && writer.isAheadOfFence;
    return (
      writer.isAheadOfFence || now >= store.nextExpiryAt || this.dedupTimeAt(now) >= dedupTable.nextExpiryAt
    );
  }

  /**
   * The time against which command IDs are checked for expiry. For 60 s after a takeover, it stays at the time of
   * the previous owner's last commit. Otherwise a long outage would expire IDs whose duplicates are still in the
   * queue.
   */
  private dedupTimeAt(now: number): number {
    return now < this.tookOverAt + queueCatchUpMs ? Math.min(this.state.head.time, now) : now;
  }

  private nextTimerAt(): number {
    const isPaused = this.isHandingOver || this.asyncSteps.commands.size >= maxRunningTimers;
    return isPaused ? Number.POSITIVE_INFINITY : this.timers.nextAt;
  }

  private buildBatch(now: number): CommitBatch {
    const { direct } = this.inbox;
    const progress = new QueueProgress(this.dependencies.execution, this.writer.checkpoints);
    const batch = new CommitBatch(this.dependencies, progress, now, this.dedupTimeAt(now));
    if (this.nextTimerAt() <= now && direct.length < maxRunningTimers * 4) {
      for (const pending of this.timers.takeDue(now, maxRunningTimers)) direct.push(pending);
    }
    // The two lanes take turns at going first, so that neither can starve the other.
    if (this.batchCount++ % 2 === 0) this.addQueued(batch);
    this.addDirect(batch);
    this.addQueued(batch);
    this.inbox.spaceFreed.notifyAll();
    return batch;
  }

  /** Direct commands have no order, so a command that has to wait does not hold up the others. */
  private addDirect(batch: CommitBatch): void {
    const { direct } = this.inbox;
    for (let pending = direct.peek(); pending !== undefined && !batch.isFull; pending = direct.peek()) {
      const isCancelled = pending.lane === "timer" && this.timers.cancelUnlessDue(pending, batch.now);
      const delay = isCancelled ? undefined : batch.add(pending);
      // If the step finishes synchronously, the same command is processed again straight away.
      if (delay?.kind === "deferred" && this.asyncSteps.start(pending, delay, batch.now)) continue;
      direct.remove(pending);
      if (delay?.kind !== "blocked") continue;
      countRejection(this.context, delay.failure.error.code);
      pending.replies?.set(pending.index, delay.failure);
    }
  }

  /** Queued commands keep their order, so a command that has to wait holds up those behind it. */
  private addQueued(batch: CommitBatch): void {
    const { queued } = this.inbox;
    for (
      let pending = queued.peek();
      pending && !pending.isWaiting && !batch.isFull;
      pending = queued.peek()
    ) {
      const delay = batch.add(pending);
      if (delay === undefined) queued.remove(pending);
      else if (delay.kind === "blocked") return;
      else this.asyncSteps.start(pending, delay, batch.now);
    }
    if (queued.peek()?.isWaiting) this.asyncSteps.startAhead(queued, batch);
  }

  /** Stores the batch and then sends its replies. Either kind of write fails if another host owns the partition. */
  private async commit(batch: CommitBatch): Promise<void> {
    const { writer, checkpointUpdates } = this;
    const checkpoints = { ...writer.checkpoints, ...batch.progress.cursors };
    this.batchInFlight = batch;
    this.checkpointUpdates = [];
    if (batch.commands.length > 0) writer.answeredAt = batch.now;
    const slow = this.context.runtime.setTimeout(
      () => this.answerUnavailable("NATS is not confirming writes"),
      slowWriteMs,
    );
    try {
      // A batch of reads and rejections has nothing for the log. It only has to confirm that this host is the owner.
      if (batch.entries.length === 0 && checkpointUpdates.length === 0)
        await writer.confirmOwnership(batch.now, checkpoints);
      else
        await this.append(
          batch,
          Object.assign(checkpoints, ...checkpointUpdates.map(({ changes }) => changes)),
        );
    } finally {
      slow.cancel();
    }
    this.batchInFlight = undefined;
    this.inbox.unavailableBecause = undefined;
    batch.onCommitted(writer.head.seq, this.state.log.positionOf(writer.head.counter));
    for (const duplicate of batch.duplicates) this.duplicates.add(duplicate);
    this.queueTrimmer.consumed(batch.progress.consumedSeq);
    for (const { resolve } of checkpointUpdates) resolve();
  }

  private async append(batch: CommitBatch, checkpoints: CommitCheckpoints): Promise<void> {
    const { writer, reactionRunners } = this;
    const { runtime, metrics } = this.context;
    const cursors = Object.fromEntries(
      reactionRunners.map(({ reaction, cursor }) => [reaction.name, cursor]),
    );
    // The cursors of reactions that this host does not have are kept, for a later owner that has them.
    const reactions =
      reactionRunners.length === 0 ? checkpoints.reactions : { ...checkpoints.reactions, ...cursors };
    const startedAt = runtime.monotonicNow();
    const bytes = await writer.append(batch.now, batch.entries, { ...checkpoints, reactions });
    metrics.committed(
      this.state.log.partition,
      bytes,
      batch.entries.length,
      runtime.monotonicNow() - startedAt,
    );
    if (batch.entries.length > 0) this.snapshotter.onEntriesCommitted(bytes);
    for (const runner of reactionRunners) {
      runner.onCommitted(
        writer.head,
        batch.hasEvent((actor, type) => runner.handles(actor, type)),
      );
    }
  }

  /** Resolves once a commit has stored these changes to the checkpoints. */
  private checkpoint(changes: CommitCheckpoints): Promise<void> {
    return new Promise((resolve) => {
      this.checkpointUpdates.push({ changes, resolve });
      this.wakeUp.notifyAll();
    });
  }

  private onCommandsReleased(): void {
    this.wakeUp.notifyAll();
    this.inbox.spaceFreed.notifyAll();
  }

  /**
   * Answers every waiting direct command with `unavailable`. That code does not say whether the command was applied.
   * The caller finds out by sending the command again with the same ID.
   */
  private answerUnavailable(why: string): void {
    const message = `${why}; send the command again with the same ID`;
    const { inbox } = this;
    inbox.unavailableBecause = message;
    const waiting = inbox.direct.takeAll();
    for (const pending of waiting) if (pending.lane === "timer") inbox.direct.push(pending);
    const inFlight = this.batchInFlight?.commands ?? [];
    for (const { lane, replies, index, routed } of [...inFlight, ...waiting, ...this.asyncSteps.commands]) {
      if (lane === "direct" && routed) replies?.set(index, failure(routed.id, "unavailable", message));
    }
  }

  private close(): void {
    this.inbox.close();
    this.answerUnavailable("the partition is changing hands");
    this.ownership.abort(new LatchlogError("closed", "the partition has changed hands"));
    void this.queueTrimmer.stop(this.isHandingOver);
  }
}
