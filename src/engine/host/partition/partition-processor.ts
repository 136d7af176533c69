import { setImmediate as nextTurn } from "node:timers/promises";
import { Condition } from "../../base/condition.js";
import { LatchlogError } from "../../base/errors.js";
import { systemRuntime } from "../../base/system-runtime.js";
import type { CommitCheckpoints } from "../../log/commit.js";
import { isAhead } from "../../log/commit.js";
import type { LogWriter } from "../../log/log-writer.js";
import type { Group } from "../../model/group.js";
import { QueueTrimmer } from "../../nats/queue-trimmer.js";
import { failure, type OwnedStatus } from "../../protocol/messages.js";
import type { ExecutionContext } from "../../state/context.js";
import { countRejection, type HostContext } from "../context.js";
import { type CommandQueue, routedCommandOf } from "../ingress/pending-command.js";
import { AsyncSteps } from "./async-steps.js";
import { CommandInbox } from "./command-inbox.js";
import { CommitBatch } from "./commit-batch.js";
import { DuplicateResponder } from "./duplicate-responder.js";
import type { PartitionState } from "./partition-state.js";
import { ReactionRunner } from "./reaction-runner.js";
import { ShardResolver } from "./shard-resolver.js";
import { Snapshotter } from "./snapshotter.js";
import { TimerService } from "./timer-service.js";

const idleMs = 1000;
const heldMs = 50;
/** A write that has taken this long means that NATS is in trouble. */
const troubleMs = 2000;
const sweepRows = 4000;
const timersAtOnce = 500;
/** Time enough for a new owner to work off a full queue. */
const backlogMs = 60_000;

/**
 * A partition's loop: decide what has arrived, store it as one commit, release the replies. State runs
 * ahead of the log only while a commit is in flight, and if that fails the whole owner is thrown away.
 */
export class PartitionProcessor {
  /** Resolves after `handOver`. Rejects if the partition was lost. */
  readonly ended: Promise<void>;
  private readonly execution: ExecutionContext;
  private readonly inbox: CommandInbox;
  private readonly timers: TimerService;
  private readonly snapshotter: Snapshotter;
  private readonly duplicates: DuplicateResponder;
  private readonly trimmer: QueueTrimmer;
  private readonly shardResolver: ShardResolver;
  private readonly asyncSteps: AsyncSteps;
  private readonly reactionRunners: ReactionRunner[];
  private readonly tookOverAt: number;
  private batch: CommitBatch | undefined;
  private batchCount = 0;
  private markings: { changes: CommitCheckpoints; resolve(): void }[] = [];
  private leaving = false;
  private readonly wakeUp = new Condition(systemRuntime);

  constructor(
    private readonly context: HostContext,
    group: Group,
    private readonly state: PartitionState,
    private readonly writer: LogWriter,
    private readonly life: AbortController,
  ) {
    const { log, store } = state;
    this.tookOverAt = writer.time;
    this.execution = { store, registry: context.registry, router: context.router };
    this.timers = new TimerService(context, this.execution, log.partition);
    this.shardResolver = new ShardResolver(context, this.execution, log.partition);
    this.reactionRunners = context.reactions
      .filter(({ actor }) => actor.group.name === group.name)
      .map((reaction) => {
        const cursors = writer.marks.reactions ?? {};
        const cursor = (Object.hasOwn(cursors, reaction.name) && cursors[reaction.name]) || writer.head;
        return new ReactionRunner(
          context,
          reaction,
          log,
          cursor,
          writer.head,
          () => this.mark({}),
          life.signal,
        );
      });
    const mark = (changes: CommitCheckpoints): Promise<void> => this.mark(changes);
    this.snapshotter = new Snapshotter(
      context,
      group,
      state,
      writer,
      this.reactionRunners,
      mark,
      life.signal,
    );
    this.trimmer = new QueueTrimmer(context.js, context.js.names.queue(log.partition));
    this.duplicates = new DuplicateResponder(log, () => this.wake());
    this.inbox = new CommandInbox(context, log.partition, writer.marks.queue, {
      elsewhere: () => ({
        length: this.asyncSteps.commands.size + this.duplicates.length,
        bytes: this.asyncSteps.bytes + this.duplicates.bytes,
      }),
      onArrival: () => this.wakeUp.notifyAll(),
      onLeftOver: (seq) => this.trimmer.consumed(seq),
      onFailure: (error) => life.abort(error),
    });
    this.asyncSteps = new AsyncSteps(context, this.execution, this.inbox.direct, () => this.wake());
    life.signal.addEventListener("abort", () => this.wakeUp.notifyAll());
    this.ended = this.run().finally(() => this.close());
  }

  get status(): OwnedStatus {
    const { log, store, dedupTable: ids } = this.state;
    const { epoch, counter } = this.writer.head;
    const waiting = this.inbox.direct.length + this.inbox.queued.length + this.asyncSteps.commands.size;
    const reactions = this.reactionRunners.map(({ status }) => status);
    return {
      name: log.partition.name,
      epoch,
      counter,
      rows: store.size,
      rememberedIds: ids.size,
      waiting,
      unread: this.inbox.unread,
      reactions,
    };
  }

  get isTroubled(): boolean {
    return this.inbox.trouble !== undefined;
  }

  /** Takes no more commands, and ends once the direct ones that it has are answered. */
  async handOver(): Promise<void> {
    await this.inbox.drain();
    this.leaving = true;
    this.wakeUp.notifyAll();
  }

  private async run(): Promise<void> {
    const { store, dedupTable: ids } = this.state;
    for (;;) {
      this.life.signal.throwIfAborted();
      const now = this.now();
      // By time that is on record only: a sweep must not free what the next owner would still see.
      const moreToSweep = store.sweep(this.writer.time, sweepRows);
      ids.forget(this.idTime(this.writer.time));
      if (!this.leaving) this.snapshotter.consider(now);
      const batch = this.decide(now);
      if (batch.commands.length > 0 || this.markings.length > 0 || this.mustProve(now))
        await this.commit(batch);
      else if (this.leaving && this.asyncSteps.commands.size + this.duplicates.length === 0) return;
      else if (moreToSweep) await nextTurn();
      else
        await this.wakeUp.wait(
          Math.min(this.inbox.queued.length > 0 ? heldMs : idleMs, this.nextAlarmAt() - now),
        );
    }
  }

  /** Time stands still while the clock is a little behind the log. If it is far behind, the next owner sees to it. */
  private now(): number {
    const now = this.context.clock.now();
    if (isAhead(this.writer.time, now)) throw new LatchlogError("clock_skew", "the clock was set back");
    return Math.max(now, this.writer.time);
  }

  /** An idle partition writes to its fence: how far its log has got, and the time when something expires. */
  private mustProve(now: number): boolean {
    const { writer } = this;
    const { store, dedupTable: ids } = this.state;
    if (now < writer.time + idleMs) return this.leaving && writer.isAheadOfFence;
    return writer.isAheadOfFence || now >= store.nextExpiryAt || this.idTime(now) >= ids.nextExpiryAt;
  }

  /**
   * The time by which IDs are forgotten. At first it stands at the last owner's last commit: the queue
   * may hold a second copy of a command that it applied, however long ago that was.
   */
  private idTime(now: number): number {
    return now < this.tookOverAt + backlogMs ? Math.min(this.state.head.time, now) : now;
  }

  private nextAlarmAt(): number {
    return this.leaving || this.asyncSteps.commands.size >= timersAtOnce
      ? Number.POSITIVE_INFINITY
      : this.timers.nextAt;
  }

  private decide(now: number): CommitBatch {
    const { direct, queued } = this.inbox;
    const batch = new CommitBatch(
      this.context,
      this.execution,
      this.shardResolver,
      this.state.dedupTable,
      this.writer.marks,
      now,
      this.idTime(now),
    );
    if (this.nextAlarmAt() <= now && direct.length < timersAtOnce * 4) {
      for (const pending of this.timers.takeDue(now, timersAtOnce)) direct.push(pending);
    }
    // The lanes take turns at going first, so that neither can starve the other.
    if (this.batchCount++ % 2 === 0) this.decideQueued(batch, queued);
    this.decideDirect(batch, direct);
    this.decideQueued(batch, queued);
    this.inbox.room.notifyAll();
    return batch;
  }

  /** Direct commands are independent of each other: one that must wait steps aside. */
  private decideDirect(batch: CommitBatch, backlog: CommandQueue): void {
    for (let pending = backlog.peek(); pending !== undefined && !batch.isFull; pending = backlog.peek()) {
      const routed = routedCommandOf(pending);
      const lapsed =
        pending.lane === "timer" && routed !== undefined && !this.timers.isStillDue(routed, batch.now);
      // Null: a timer that the state no longer asks for. Undefined: decided. Anything else could not be.
      const hold = lapsed ? null : batch.take(pending);
      const isNeed = hold && "work" in hold;
      if (isNeed && this.asyncSteps.start(pending, hold.work, hold.order, batch.now)) continue;
      backlog.shift();
      if (hold === undefined || isNeed) continue;
      if (hold !== null) countRejection(this.context, hold.error.code);
      pending.replies?.set(pending.index, hold);
    }
  }

  /** Queued commands keep their order: one that must wait holds up the rest. */
  private decideQueued(batch: CommitBatch, backlog: CommandQueue): void {
    for (
      let pending = backlog.peek();
      pending !== undefined && !pending.isWaiting && !batch.isFull;
      pending = backlog.peek()
    ) {
      const hold = batch.take(pending);
      if (hold === undefined) backlog.shift();
      else if (!("work" in hold)) return;
      else this.asyncSteps.start(pending, hold.work, hold.order, batch.now);
    }
    if (backlog.peek()?.isWaiting) this.asyncSteps.startAhead(backlog, batch);
  }

  private async commit(batch: CommitBatch): Promise<void> {
    const { writer, markings } = this;
    this.batch = batch;
    this.markings = [];
    if (batch.commands.length > 0) writer.answeredAt = batch.now;
    const slow = setTimeout(() => this.turnCallersAway("NATS is not confirming writes"), troubleMs);
    try {
      if (batch.entries.length === 0 && markings.length === 0)
        await writer.confirmOwnership(batch.now, batch.marks);
      else await this.append(batch, Object.assign(batch.marks, ...markings.map(({ changes }) => changes)));
    } finally {
      clearTimeout(slow);
    }
    this.batch = undefined;
    this.inbox.trouble = undefined;
    batch.onCommitted(writer.head.seq, this.state.log.positionOf(writer.head.counter));
    for (const { job: pending, order: routed, seq } of batch.duplicates)
      this.duplicates.add(pending, routed, seq);
    this.trimmer.consumed(batch.consumedSeq);
    for (const { resolve } of markings) resolve();
  }

  private async append(batch: CommitBatch, marks: CommitCheckpoints): Promise<void> {
    const { writer, reactionRunners: reactors } = this;
    const cursors = Object.fromEntries(reactors.map(({ reaction, cursor }) => [reaction.name, cursor]));
    // Those of reactions that this host lacks are kept, for a host that has them.
    const reactions = reactors.length === 0 ? marks.reactions : { ...marks.reactions, ...cursors };
    const startedAt = performance.now();
    const bytes = await writer.append(batch.now, batch.entries, { ...marks, reactions });
    this.context.metrics.committed(
      this.state.log.partition,
      bytes,
      batch.entries.length,
      performance.now() - startedAt,
    );
    if (batch.entries.length > 0) this.snapshotter.noteEntries(bytes);
    for (const reactor of reactors) {
      reactor.committed(
        writer.head,
        batch.hasEvent((actor, type) => reactor.concerns(actor, type)),
      );
    }
  }

  private mark(changes: CommitCheckpoints): Promise<void> {
    return new Promise((resolve) => {
      this.markings.push({ changes, resolve });
      this.wakeUp.notifyAll();
    });
  }

  private wake(): void {
    this.wakeUp.notifyAll();
    this.inbox.room.notifyAll();
  }

  /** `unavailable` promises nothing either way. The caller sends the command again, and learns. */
  private turnCallersAway(why: string): void {
    this.inbox.trouble = `${why}; send the command again with the same ID`;
    const waiting = this.inbox.direct.takeAll();
    for (const pending of waiting) if (pending.lane === "timer") this.inbox.direct.push(pending);
    for (const pending of [...(this.batch?.commands ?? []), ...waiting, ...this.asyncSteps.commands]) {
      if (pending.lane !== "direct") continue;
      pending.replies?.set(
        pending.index,
        failure(pending.admitted?.id ?? null, "unavailable", this.inbox.trouble),
      );
    }
  }

  private close(): void {
    this.inbox.close();
    this.turnCallersAway("the partition is changing hands");
    this.life.abort(new LatchlogError("closed", "the partition has changed hands"));
    void this.trimmer.stop(this.leaving);
  }
}
