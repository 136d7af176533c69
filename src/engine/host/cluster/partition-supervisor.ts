import type { Subscription } from "@nats-io/transport-node";
import { createActor } from "xstate";
import { hasCode, ignore, invariant, LatchlogError, messageOf } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { backoffMs, retryPolicies } from "../../base/retry.js";
import { readDeployment } from "../../log/deployment.js";
import { LogWriter } from "../../log/log-writer.js";
import { PartitionLog } from "../../log/partition-log.js";
import type { Group } from "../../model/group.js";
import { leaderInfo } from "../../nats/leader.js";
import type { StandbyStatus } from "../../protocol/messages.js";
import type { Partition } from "../../routing/layout.js";
import type { HostContext } from "../context.js";
import { respond } from "../ingress/reply-collector.js";
import { isSafeReplySubject } from "../ingress/reply-subject.js";
import { assertNotAhead, type Requester, resetClockIfAhead } from "../partition/clock-reset.js";
import { PartitionProcessor } from "../partition/partition-processor.js";
import { PartitionState } from "../partition/partition-state.js";
import type { Membership } from "./membership.js";
import { ownershipMachine } from "./ownership-machine.js";
import { watchForSuccessor } from "./watch-for-successor.js";

/** How long a new owner waits for the current one to yield. */
const yieldMs = 400;
const takeoverAttempts = 5;
/** This is longer than a NATS election takes. */
const electionMs = 10_000;
/** A failure after an attempt that lasted this long starts the backoff from the beginning. */
const stableMs = 30_000;
/** Errors that are always treated as temporary. */
const temporaryCodes = ["unavailable", "fenced"];
/**
 * Errors that are treated as temporary for the first few failures. For example, `log_gap` usually means that old
 * commits were removed while this host was reading them.
 */
const usuallyTemporaryCodes = ["log_gap", "stream_replaced", "clock_skew"];

/** One attempt to own the partition, from loading it until the ownership ends. */
interface Attempt {
  readonly startedAt: number;
  readonly ownership: AbortController;
  state?: PartitionState;
  yieldRequests?: Subscription;
  error?: unknown;
}

/**
 * Makes this host the owner of one partition whenever it is the preferred owner, and its standby whenever it ranks
 * second. It starts again from the log after any failure. It runs `ownershipMachine`: each state has a method here, which resolves to the machine's next event.
 */
export class PartitionSupervisor {
  /** Set while this host owns the partition. */
  processor: PartitionProcessor | undefined;
  /** Why the last attempt failed. It is cleared when an attempt succeeds. */
  lastError: string | undefined;
  /** While this is set, the host's heartbeats tell the other hosts to try the partition instead. */
  hasDeclined = false;
  /** Set while the partition waits for an operator to run `latchlog clock reset`. */
  needsClockReset = false;
  private readonly machine = createActor(ownershipMachine).start();
  private readonly ended: Promise<void>;
  private attempt: Attempt;
  private failures = 0;
  private failingSince = 0;
  private clockResetBy: Requester | undefined;
  private isStopping = false;
  private onAskedToYield = ignore;

  constructor(
    private readonly context: HostContext,
    private readonly membership: Membership,
    private readonly group: Group,
    readonly partition: Partition,
  ) {
    this.attempt = this.newAttempt();
    this.ended = this.run();
  }

  /** The name of the current state in `ownershipMachine`. */
  get state(): string {
    return String(this.machine.getSnapshot().value);
  }

  /** Set while this host is the partition's standby. */
  get standbyStatus(): StandbyStatus | undefined {
    const state = this.state === "standby" ? this.attempt.state : undefined;
    return state && { name: this.partition.name, counter: state.head.counter, unread: state.unread };
  }

  /** Whether this host or another live host owns the partition. */
  get isOwned(): boolean {
    return this.processor !== undefined || this.membership.rivalEpoch(this.partition.name) > 0;
  }

  /** Gives the partition up. Direct commands that have already arrived get `graceMs` to be answered. */
  async stop(graceMs: number): Promise<void> {
    this.isStopping = true;
    this.membership.changed.notifyAll();
    const abandon = (): void =>
      this.attempt.ownership.abort(new LatchlogError("closed", "the host is stopping"));
    const timer = this.context.runtime.setTimeout(abandon, this.processor ? graceMs : 0);
    this.onAskedToYield();
    await this.ended;
    timer.cancel();
  }

  /**
   * Lets this host set the partition's time back if it takes over during this call, and ends any backoff caused by
   * `log_ahead`. Only the preferred owner takes over. Resolves to true once any host owns the partition, or to
   * false after `limits.clockResetMs`.
   */
  async resetClock(requester: Requester): Promise<boolean> {
    this.clockResetBy = requester;
    this.membership.changed.notifyAll();
    try {
      return await this.membership.changed.until(() => this.isOwned, limits.clockResetMs);
    } finally {
      if (this.clockResetBy === requester) this.clockResetBy = undefined;
    }
  }

  private async run(): Promise<void> {
    const activities: Record<string, () => Promise<string>> = {
      idle: () => this.waitForAssignment(),
      loading: () => this.load(),
      standby: () => this.standBy(),
      takingOver: () => this.takeOver(),
      serving: () => this.serve(),
      yielding: () => this.yieldPartition(),
      backingOff: () => this.backOff(),
    };
    for (let activity = activities[this.state]; activity !== undefined; activity = activities[this.state]) {
      const type = await activity().catch((error: unknown) => {
        this.attempt.error = error;
        return "failed";
      });
      invariant(
        this.machine.getSnapshot().can({ type }),
        `the state ${this.state} expects the event ${type}`,
      );
      this.machine.send({ type });
      if (this.state === "idle" || this.state === "backingOff") this.endAttempt();
    }
  }

  private get isAssigned(): boolean {
    return !this.isStopping && this.membership.prefersMe(this.partition);
  }

  /** The machine's event for this host's current rank. */
  private get rank(): "assigned" | "rankedSecond" | "unassigned" {
    if (this.isAssigned) return "assigned";
    const mayStandBy = this.context.standby && !this.isStopping;
    return mayStandBy && this.membership.ranksMeSecond(this.partition) ? "rankedSecond" : "unassigned";
  }

  private async waitForAssignment(): Promise<"assigned" | "rankedSecond" | "hostStopping"> {
    while (!this.isStopping) {
      const { rank } = this;
      if (rank !== "unassigned") return rank;
      await this.membership.changed.wait();
    }
    return "hostStopping";
  }

  /** Loading is the slow part of a takeover, so it happens while the current owner is still serving. */
  private async load(): Promise<"loaded" | "rankedSecond" | "unassigned"> {
    const { context } = this;
    if (this.attempt.state === undefined) {
      this.attempt = this.newAttempt();
      const log = new PartitionLog(context.js, context.deployment, this.partition);
      this.attempt.state = await PartitionState.load(context, log);
    }
    const { state, ownership } = this.attempt;
    await state.catchUp(ownership.signal);
    // This throws if the host reaches only a NATS server that is cut off from the stream's replicas. The takeover
    // would then fail, so the current owner must not be asked to yield.
    await leaderInfo(context.js, state.log.location.stream);
    const { rank } = this;
    return rank === "assigned" ? "loaded" : rank;
  }

  private async standBy(): Promise<"assigned" | "unassigned"> {
    const { state } = this.attempt;
    invariant(state, "a standby has loaded its partition");
    this.lastError = undefined;
    await state.followWhile(() => this.rank === "rankedSecond", this.membership.changed);
    return this.isAssigned ? "assigned" : "unassigned";
  }

  private async takeOver(): Promise<"acquired" | "unassigned"> {
    const { context } = this;
    const { state, ownership } = this.attempt;
    invariant(state, "a partition is loaded before it is taken over");
    // If the owner does not answer, it is dead or frozen. Fencing makes it safe to go on in either case.
    await context.js.nats.request(this.yieldSubject, "", { timeout: yieldMs }).catch(ignore);
    for (let attempts = 1; ; attempts++) {
      try {
        const writer = await this.fencePreviousOwner(state, ownership.signal);
        if (this.isStopping) return "unassigned";
        this.processor = new PartitionProcessor(context, this.group, state, writer, ownership);
        state.close();
        return "acquired";
      } catch (error) {
        // `fenced` means that the previous owner has committed again meanwhile, so there is more to read.
        if (!hasCode(error, "fenced") || attempts === takeoverAttempts || !this.isAssigned) throw error;
      }
    }
  }

  /**
   * Reads the last commits, appends a commit with the next epoch, and writes to the fence register. After both
   * writes, the previous owner can neither commit nor answer strong reads.
   */
  private async fencePreviousOwner(state: PartitionState, signal: AbortSignal): Promise<LogWriter> {
    const { context } = this;
    await state.catchUp(signal);
    const { clockResetBy } = this;
    if (clockResetBy === undefined) assertNotAhead(state, context.clock.now());
    // A restore gives the log a new identity, which this host can see only in the deployment record. Read that
    // record after the commits, so that a restore during the catch-up is noticed.
    if ((await readDeployment(context.js)).log !== context.deployment.log) {
      throw new LatchlogError("log_replaced", "the log was restored or made anew; start this host again");
    }
    const writer = await LogWriter.takeOver(
      state.log,
      context.keys.signing,
      state,
      context.clock.now(),
      signal,
    );
    // On the first takeover after a restore, remove the restored one-time values. They may have been used after the
    // backup was taken.
    if (state.head.log !== context.deployment.log) state.store.voidOneTimeValues();
    await resetClockIfAhead(context, state, writer, clockResetBy, signal);
    return writer;
  }

  private async serve(): Promise<"askedToYield"> {
    const { context, membership, partition, processor, attempt } = this;
    invariant(processor && attempt.state, "a serving partition has a processor and a state");
    const { log } = attempt.state;
    const { epoch, counter } = processor.status;
    const askedToYield = new Promise<void>((resolve) => {
      this.onAskedToYield = resolve;
    });
    if (this.isStopping) this.onAskedToYield();
    const ended = processor.ended.catch(ignore);
    attempt.yieldRequests = context.js.nats.subscribe(this.yieldSubject, {
      callback: (error, { reply }) => {
        if (error || !reply || !isSafeReplySubject(context, "", reply)) return;
        this.onAskedToYield();
        void ended.then(() => respond(context, reply, ""));
      },
    });
    this.lastError = undefined;
    this.needsClockReset = false;
    context.metrics.tookOver(partition);
    context.logger.info({ partition: partition.name, epoch, counter }, "took a partition over");
    membership.announce();
    void watchForSuccessor(membership, log, processor, attempt.ownership);
    await Promise.race([askedToYield, processor.ended]);
    return "askedToYield";
  }

  private async yieldPartition(): Promise<"released"> {
    const { processor } = this;
    invariant(processor, "a yielding partition has a processor");
    await Promise.all([processor.handOver(), processor.ended]);
    this.context.logger.info({ partition: this.partition.name }, "handed a partition over");
    return "released";
  }

  private async backOff(): Promise<"waited"> {
    if (this.isStopping) return "waited";
    const { runtime } = this.context;
    const { error, startedAt } = this.attempt;
    const now = runtime.monotonicNow();
    if (now - startedAt > stableMs) this.failures = 0;
    if (this.lastError === undefined) this.failingSince = now;
    const isOneOf = (codes: readonly string[]): boolean => codes.some((code) => hasCode(error, code));
    const isTemporary = isOneOf(temporaryCodes) || (this.failures < 3 && isOneOf(usuallyTemporaryCodes));
    // Let other hosts try the partition if the error is not temporary, or has lasted longer than a NATS election.
    // In the second case, this host may be cut off from NATS while others can still reach it.
    this.hasDeclined = !isTemporary || now - this.failingSince > electionMs;
    this.report(error);
    const policy = isTemporary ? retryPolicies.takeover : retryPolicies.takeoverAfterLastingFailure;
    const shouldStopWaiting = (): boolean =>
      this.isStopping || (hasCode(error, "log_ahead") && this.clockResetBy !== undefined);
    await this.membership.changed.until(shouldStopWaiting, backoffMs(runtime, policy, this.failures++));
    this.hasDeclined = false;
    this.membership.announce();
    return "waited";
  }

  private newAttempt(): Attempt {
    return { startedAt: this.context.runtime.monotonicNow(), ownership: new AbortController() };
  }

  /** Releases whatever the attempt holds. It is safe to call more than once. */
  private endAttempt(): void {
    const { attempt, processor } = this;
    attempt.state?.close();
    attempt.state = undefined;
    if (!this.context.js.nats.isClosed()) attempt.yieldRequests?.unsubscribe();
    this.processor = undefined;
    if (processor !== undefined) this.membership.announce();
  }

  private get yieldSubject(): string {
    return this.context.js.names.subject("hosts", "yield", this.partition.name);
  }

  private report(error: unknown): void {
    const cause = messageOf(error);
    const fields = {
      partition: this.partition.name,
      code: error instanceof LatchlogError ? error.code : undefined,
      cause,
    };
    if (cause !== this.lastError)
      this.context.logger[this.hasDeclined ? "error" : "warn"](fields, "not serving a partition");
    this.needsClockReset ||= hasCode(error, "log_ahead");
    this.lastError = hasCode(error, "fenced") ? undefined : cause;
    this.membership.announce();
  }
}
