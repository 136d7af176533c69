import { setImmediate as nextTurn } from "node:timers/promises";
import type { Marks } from "../../log/commit.js";
import { Bell } from "../../base/waiting.js";
import type { LogWriter } from "../../log/log-writer.js";
import { LatchlogError } from "../../base/errors.js";
import type { Group } from "../../model/group.js";
import type { World } from "../../state/context.js";
import { failure, type OwnedStatus } from "../../protocol/messages.js";
import { Alarms } from "./timer-service.js";
import { isAhead } from "../host-clock.js";
import { Desk } from "./command-inbox.js";
import { type Backlog, orderOf } from "../ingress/pending-command.js";
import { Keeper } from "./snapshotter.js";
import { Reactor } from "./reaction-runner.js";
import type { Recovery } from "./partition-state.js";
import { Repeats } from "./duplicate-responder.js";
import { Round } from "./commit-batch.js";
import { SideWork } from "./async-steps.js";
import { countTurnedAway, type Surroundings } from "../context.js";
import { Trimmer } from "../../nats/queue-trimmer.js";
import { Whereabouts } from "./shard-resolver.js";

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
export class Owner {
  /** Resolves after `handOver`. Rejects if the partition was lost. */
  readonly ended: Promise<void>;
  private readonly world: World;
  private readonly desk: Desk;
  private readonly alarms: Alarms;
  private readonly keeper: Keeper;
  private readonly repeats: Repeats;
  private readonly trimmer: Trimmer;
  private readonly whereabouts: Whereabouts;
  private readonly aside: SideWork;
  private readonly reactors: Reactor[];
  private readonly tookOverAt: number;
  private round: Round | undefined;
  private rounds = 0;
  private markings: { changes: Marks; resolve(): void }[] = [];
  private leaving = false;
  private readonly bell = new Bell();

  constructor(
    private readonly host: Surroundings,
    group: Group,
    private readonly memory: Recovery,
    private readonly writer: LogWriter,
    private readonly life: AbortController,
  ) {
    const { log, store } = memory;
    this.tookOverAt = writer.time;
    this.world = { store, registry: host.registry, router: host.router };
    this.alarms = new Alarms(host, this.world, log.partition);
    this.whereabouts = new Whereabouts(host, this.world, log.partition);
    this.reactors = host.reactions
      .filter(({ actor }) => actor.group.name === group.name)
      .map((reaction) => {
        const cursors = writer.marks.reactions ?? {};
        const cursor = (Object.hasOwn(cursors, reaction.name) && cursors[reaction.name]) || writer.head;
        return new Reactor(host, reaction, log, cursor, writer.head, () => this.mark({}), life.signal);
      });
    const mark = (changes: Marks): Promise<void> => this.mark(changes);
    this.keeper = new Keeper(host, group, memory, writer, this.reactors, mark, life.signal);
    this.trimmer = new Trimmer(host.js, host.js.names.queue(log.partition));
    this.repeats = new Repeats(log, () => this.wake());
    this.desk = new Desk(host, log.partition, writer.marks.queue, {
      elsewhere: () => ({
        length: this.aside.jobs.size + this.repeats.length,
        bytes: this.aside.bytes + this.repeats.bytes,
      }),
      onArrival: () => this.bell.ring(),
      onLeftOver: (seq) => this.trimmer.consumed(seq),
      onFailure: (error) => life.abort(error),
    });
    this.aside = new SideWork(host, this.world, this.desk.direct, () => this.wake());
    life.signal.addEventListener("abort", () => this.bell.ring());
    this.ended = this.run().finally(() => this.close());
  }

  get status(): OwnedStatus {
    const { log, store, ids } = this.memory;
    const { epoch, counter } = this.writer.head;
    const waiting = this.desk.direct.length + this.desk.queued.length + this.aside.jobs.size;
    const reactions = this.reactors.map(({ status }) => status);
    return {
      name: log.partition.name,
      epoch,
      counter,
      rows: store.size,
      rememberedIds: ids.size,
      waiting,
      unread: this.desk.unread,
      reactions,
    };
  }

  get isTroubled(): boolean {
    return this.desk.trouble !== undefined;
  }

  /** Takes no more commands, and ends once the direct ones that it has are answered. */
  async handOver(): Promise<void> {
    await this.desk.drain();
    this.leaving = true;
    this.bell.ring();
  }

  private async run(): Promise<void> {
    const { store, ids } = this.memory;
    for (;;) {
      this.life.signal.throwIfAborted();
      const now = this.now();
      // By time that is on record only: a sweep must not free what the next owner would still see.
      const moreToSweep = store.sweep(this.writer.time, sweepRows);
      ids.forget(this.idTime(this.writer.time));
      if (!this.leaving) this.keeper.consider(now);
      const round = this.decide(now);
      if (round.jobs.length > 0 || this.markings.length > 0 || this.mustProve(now)) await this.commit(round);
      else if (this.leaving && this.aside.jobs.size + this.repeats.length === 0) return;
      else if (moreToSweep) await nextTurn();
      else
        await this.bell.wait(
          Math.min(this.desk.queued.length > 0 ? heldMs : idleMs, this.nextAlarmAt() - now),
        );
    }
  }

  /** Time stands still while the clock is a little behind the log. If it is far behind, the next owner sees to it. */
  private now(): number {
    const now = this.host.clock.now();
    if (isAhead(this.writer.time, now)) throw new LatchlogError("clock_skew", "the clock was set back");
    return Math.max(now, this.writer.time);
  }

  /** An idle partition writes to its fence: how far its log has got, and the time when something expires. */
  private mustProve(now: number): boolean {
    const { writer } = this;
    const { store, ids } = this.memory;
    if (now < writer.time + idleMs) return this.leaving && writer.isAheadOfFence;
    return writer.isAheadOfFence || now >= store.nextExpiryAt || this.idTime(now) >= ids.nextExpiryAt;
  }

  /**
   * The time by which IDs are forgotten. At first it stands at the last owner's last commit: the queue
   * may hold a second copy of a command that it applied, however long ago that was.
   */
  private idTime(now: number): number {
    return now < this.tookOverAt + backlogMs ? Math.min(this.memory.head.time, now) : now;
  }

  private nextAlarmAt(): number {
    return this.leaving || this.aside.jobs.size >= timersAtOnce
      ? Number.POSITIVE_INFINITY
      : this.alarms.nextAt;
  }

  private decide(now: number): Round {
    const { direct, queued } = this.desk;
    const round = new Round(
      this.host,
      this.world,
      this.whereabouts,
      this.memory.ids,
      this.writer.marks,
      now,
      this.idTime(now),
    );
    if (this.nextAlarmAt() <= now && direct.length < timersAtOnce * 4) {
      for (const job of this.alarms.takeDue(now, timersAtOnce)) direct.push(job);
    }
    // The lanes take turns at going first, so that neither can starve the other.
    if (this.rounds++ % 2 === 0) this.decideQueued(round, queued);
    this.decideDirect(round, direct);
    this.decideQueued(round, queued);
    this.desk.room.ring();
    return round;
  }

  /** Direct commands are independent of each other: one that must wait steps aside. */
  private decideDirect(round: Round, backlog: Backlog): void {
    for (let job = backlog.peek(); job !== undefined && !round.isFull; job = backlog.peek()) {
      const order = orderOf(job);
      const lapsed = job.lane === "timer" && order !== undefined && !this.alarms.isStillDue(order, round.now);
      // Null: a timer that the state no longer asks for. Undefined: decided. Anything else could not be.
      const hold = lapsed ? null : round.take(job);
      const isNeed = hold && "work" in hold;
      if (isNeed && this.aside.start(job, hold.work, hold.order, round.now)) continue;
      backlog.shift();
      if (hold === undefined || isNeed) continue;
      if (hold !== null) countTurnedAway(this.host, hold.error.code);
      job.answer?.set(job.index, hold);
    }
  }

  /** Queued commands keep their order: one that must wait holds up the rest. */
  private decideQueued(round: Round, backlog: Backlog): void {
    for (
      let job = backlog.peek();
      job !== undefined && !job.isWaiting && !round.isFull;
      job = backlog.peek()
    ) {
      const hold = round.take(job);
      if (hold === undefined) backlog.shift();
      else if (!("work" in hold)) return;
      else this.aside.start(job, hold.work, hold.order, round.now);
    }
    if (backlog.peek()?.isWaiting) this.aside.startAhead(backlog, round);
  }

  private async commit(round: Round): Promise<void> {
    const { writer, markings } = this;
    this.round = round;
    this.markings = [];
    if (round.jobs.length > 0) writer.answeredAt = round.now;
    const slow = setTimeout(() => this.turnCallersAway("NATS is not confirming writes"), troubleMs);
    try {
      if (round.entries.length === 0 && markings.length === 0) await writer.prove(round.now, round.marks);
      else await this.append(round, Object.assign(round.marks, ...markings.map(({ changes }) => changes)));
    } finally {
      clearTimeout(slow);
    }
    this.round = undefined;
    this.desk.trouble = undefined;
    round.conclude(writer.head.seq, this.memory.log.positionOf(writer.head.counter));
    for (const { job, order, seq } of round.repeats) this.repeats.add(job, order, seq);
    this.trimmer.consumed(round.consumedSeq);
    for (const { resolve } of markings) resolve();
  }

  private async append(round: Round, marks: Marks): Promise<void> {
    const { writer, reactors } = this;
    const cursors = Object.fromEntries(reactors.map(({ reaction, cursor }) => [reaction.name, cursor]));
    // Those of reactions that this host lacks are kept, for a host that has them.
    const reactions = reactors.length === 0 ? marks.reactions : { ...marks.reactions, ...cursors };
    const startedAt = performance.now();
    const bytes = await writer.append(round.now, round.entries, { ...marks, reactions });
    this.host.meter.committed(
      this.memory.log.partition,
      bytes,
      round.entries.length,
      performance.now() - startedAt,
    );
    if (round.entries.length > 0) this.keeper.noteEntries(bytes);
    for (const reactor of reactors) {
      reactor.committed(
        writer.head,
        round.hasEvent((actor, type) => reactor.concerns(actor, type)),
      );
    }
  }

  private mark(changes: Marks): Promise<void> {
    return new Promise((resolve) => {
      this.markings.push({ changes, resolve });
      this.bell.ring();
    });
  }

  private wake(): void {
    this.bell.ring();
    this.desk.room.ring();
  }

  /** `unavailable` promises nothing either way. The caller sends the command again, and learns. */
  private turnCallersAway(why: string): void {
    this.desk.trouble = `${why}; send the command again with the same ID`;
    const waiting = this.desk.direct.takeAll();
    for (const job of waiting) if (job.lane === "timer") this.desk.direct.push(job);
    for (const job of [...(this.round?.jobs ?? []), ...waiting, ...this.aside.jobs]) {
      if (job.lane !== "direct") continue;
      job.answer?.set(job.index, failure(job.admitted?.id ?? null, "unavailable", this.desk.trouble));
    }
  }

  private close(): void {
    this.desk.close();
    this.turnCallersAway("the partition is changing hands");
    this.life.abort(new LatchlogError("closed", "the partition has changed hands"));
    void this.trimmer.stop(this.leaving);
  }
}
