import { setImmediate as nextTurn } from "node:timers/promises";
import type { Marks } from "../log/commit.js";
import { Bell } from "../log/waiting.js";
import type { LogWriter } from "../log/writer.js";
import { LatchlogError } from "../model/errors.js";
import type { Group } from "../model/group.js";
import type { Order, World } from "../state/context.js";
import { failure, type OwnedStatus } from "../wire/protocol.js";
import { isFailure } from "./admit.js";
import { Alarms } from "./alarms.js";
import { Desk } from "./desk.js";
import type { Backlog, Job, Preparation } from "./job.js";
import { Keeper } from "./keeper.js";
import { prepare } from "./prepare.js";
import type { Recovery } from "./recovery.js";
import { Repeats } from "./repeats.js";
import { Round } from "./round.js";
import { countTurnedAway, type Surroundings } from "./surroundings.js";
import { Trimmer } from "./trimmer.js";

const idleMs = 1000;
const heldMs = 50;
/** A write that has taken this long means that NATS is in trouble. */
const troubleMs = 2000;
const sweepRows = 4000;
const timersAtOnce = 500;
const prepareAhead = 64;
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
  /** Jobs whose prepare step is running, other than queued ones, which keep their place. */
  private readonly preparing = { jobs: new Set<Job>(), bytes: 0 };
  /** Copies of a command share a step, or one could be refused while the other went on to be applied. */
  private readonly steps = new Map<string, Promise<Preparation>>();
  private readonly tookOverAt: number;
  private round: Round | undefined;
  private rounds = 0;
  private marking: { changes: Marks; resolve(): void } | undefined;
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
    this.alarms = new Alarms(host, this.world);
    this.keeper = new Keeper(host, group, memory, writer, (changes) => this.mark(changes), life.signal);
    this.trimmer = new Trimmer(host.js, host.js.names.queue(log.partition));
    this.repeats = new Repeats(log, () => this.wake());
    this.desk = new Desk(host, log.partition, writer.marks.queue, {
      elsewhere: () => ({
        length: this.preparing.jobs.size + this.repeats.length,
        bytes: this.preparing.bytes + this.repeats.bytes,
      }),
      onArrival: () => this.bell.ring(),
      onLeftOver: (seq) => this.trimmer.consumed(seq),
      onFailure: (error) => life.abort(error),
    });
    life.signal.addEventListener("abort", () => this.bell.ring());
    this.ended = this.run().finally(() => this.close());
  }

  get status(): OwnedStatus {
    const { log, store, ids } = this.memory;
    const { epoch, counter } = this.writer.head;
    const waiting = this.desk.direct.length + this.desk.queued.length + this.preparing.jobs.size;
    return { name: log.partition.name, epoch, counter, rows: store.size, rememberedIds: ids.size, waiting };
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
      const now = Math.max(this.host.clock.now(), this.writer.time);
      // By time that is on record only: a sweep must not free what the next owner would still see.
      const moreToSweep = store.sweep(this.writer.time, sweepRows);
      ids.forget(this.idTime(this.writer.time));
      if (!this.leaving) this.keeper.consider(now);
      const round = this.decide(now);
      if (round.jobs.length > 0 || this.marking || this.mustProve(now)) await this.commit(round);
      else if (this.leaving && this.preparing.jobs.size + this.repeats.length === 0) return;
      else if (moreToSweep) await nextTurn();
      else
        await this.bell.wait(
          Math.min(this.desk.queued.length > 0 ? heldMs : idleMs, this.nextAlarmAt() - now),
        );
    }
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
    return now < this.tookOverAt + backlogMs ? this.memory.head.time : now;
  }

  private nextAlarmAt(): number {
    return this.leaving || this.preparing.jobs.size >= timersAtOnce
      ? Number.POSITIVE_INFINITY
      : this.alarms.nextAt;
  }

  private decide(now: number): Round {
    const { direct, queued } = this.desk;
    const round = new Round(this.host, this.world, this.memory.ids, this.writer.marks, now, this.idTime(now));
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
      const hold = lapsed ? null : round.take(job);
      if (hold === "prepare" && this.startPreparing(job, round.now)) continue;
      backlog.shift();
      if (hold === undefined || hold === "prepare") continue;
      if (hold !== null) countTurnedAway(this.host, hold.error.code);
      job.answer?.set(job.index, hold);
    }
  }

  /** Queued commands keep their order: one that must wait holds up the rest. */
  private decideQueued(round: Round, backlog: Backlog): void {
    for (let job = backlog.peek(); job !== undefined && !round.isFull; job = backlog.peek()) {
      const hold = job.preparation === "running" ? "running" : round.take(job);
      if (hold === undefined) backlog.shift();
      else if (hold !== "prepare") return;
      else if (!this.startPreparing(job, round.now)) {
        this.prepareOthers(backlog, round.now);
        return;
      }
    }
  }

  /** Behind a slow prepare step, starts those whose state no command ahead of them addresses. */
  private prepareOthers(backlog: Backlog, now: number): void {
    const addressed = new Set<string>();
    for (let offset = 0; offset < prepareAhead; offset++) {
      const job = backlog.peek(offset);
      const order = job && orderOf(job);
      if (job === undefined || order === undefined) continue;
      const { caller, actor, commandName, command, address } = order;
      const state = JSON.stringify([actor.name, address.tenant, address.key]);
      const isFree = !addressed.has(state) && command.prepare !== undefined && job.preparation === undefined;
      if (isFree && this.host.authorize(caller, address.tenant, actor.name, commandName))
        this.startPreparing(job, now);
      addressed.add(state);
    }
  }

  /** Says whether the step was over at once. */
  private startPreparing(job: Job, now: number): boolean {
    const order = orderOf(job);
    const name = `${order?.caller} ${order?.digest} ${order?.id}`;
    const preparation = this.steps.get(name) ?? (order && prepare(this.host, this.world, order, now));
    if (!(preparation instanceof Promise)) {
      job.preparation = preparation;
      return true;
    }
    job.preparation = "running";
    this.steps.set(name, preparation);
    if (job.lane !== "queued") {
      this.preparing.jobs.add(job);
      this.preparing.bytes += job.bytes;
    }
    void preparation.then((done) => {
      job.preparation = done;
      this.steps.delete(name);
      if (this.preparing.jobs.delete(job)) {
        this.preparing.bytes -= job.bytes;
        this.desk.direct.push(job);
      }
      this.wake();
    });
    return false;
  }

  private async commit(round: Round): Promise<void> {
    const { writer, marking } = this;
    this.round = round;
    this.marking = undefined;
    const slow = setTimeout(() => this.turnCallersAway("NATS is not confirming writes"), troubleMs);
    try {
      if (round.entries.length === 0 && marking === undefined) await writer.prove(round.now, round.marks);
      else {
        const bytes = await writer.append(round.now, round.entries, { ...round.marks, ...marking?.changes });
        if (round.entries.length > 0) this.keeper.noteEntries(bytes);
      }
    } finally {
      clearTimeout(slow);
    }
    this.round = undefined;
    this.desk.trouble = undefined;
    round.conclude(writer.head.seq, this.memory.log.positionOf(writer.head.counter));
    for (const { job, order, seq } of round.repeats) this.repeats.add(job, order, seq);
    this.trimmer.consumed(round.consumedSeq);
    marking?.resolve();
  }

  private mark(changes: Marks): Promise<void> {
    return new Promise((resolve) => {
      this.marking = { changes, resolve };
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
    for (const job of [...(this.round?.jobs ?? []), ...waiting, ...this.preparing.jobs]) {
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

function orderOf({ admitted }: Job): Order | undefined {
  return admitted === undefined || isFailure(admitted) ? undefined : admitted;
}
