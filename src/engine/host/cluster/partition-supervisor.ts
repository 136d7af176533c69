import { hasCode, ignore, LatchlogError, messageOf } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { backoffMs, retryPolicies } from "../../base/retry.js";
import { systemRuntime } from "../../base/system-runtime.js";
import { readDeployment } from "../../log/deployment.js";
import { LogWriter } from "../../log/log-writer.js";
import { PartitionLog } from "../../log/partition-log.js";
import type { Group } from "../../model/group.js";
import { leaderInfo } from "../../nats/leader.js";
import type { Partition } from "../../routing/layout.js";
import type { HostContext } from "../context.js";
import { respond } from "../ingress/reply-collector.js";
import { isSafeReplySubject } from "../ingress/reply-subject.js";
import { assertNotAhead, type Requester, resetClockIfAhead } from "../partition/clock-reset.js";
import { PartitionProcessor } from "../partition/partition-processor.js";
import { PartitionState } from "../partition/partition-state.js";
import type { Membership } from "./membership.js";

const yieldMs = 400;
const takeoverAttempts = 5;
/** Longer than a NATS election takes. */
const electionMs = 10_000;
/** Failures that pass by themselves, so this host tries again and does not stand back for another. */
const passing = ["unavailable", "fenced", "log_gap", "stream_replaced", "clock_skew"];

/**
 * One host's dealings with one partition: wait until it should be ours, load it, ask the owner to
 * yield, take over, serve, and after any failure begin again from the log.
 */
export class PartitionSupervisor {
  processor: PartitionProcessor | undefined;
  /** Why the last attempt failed, until one succeeds. */
  problem: string | undefined;
  /** Set while this host lets others try, because the failure was not one that passes by itself. */
  declined = false;
  /** Set while the partition waits for an operator to reset the clock. */
  needsClockReset = false;
  private clockResetBy: Requester | undefined;
  private readonly stopping = new AbortController();
  private life = new AbortController();
  private readonly ended: Promise<void>;

  constructor(
    private readonly context: HostContext,
    private readonly membership: Membership,
    private readonly group: Group,
    readonly partition: Partition,
  ) {
    this.ended = this.run();
  }

  /** Answers the direct commands that are under way, unless `graceMs` runs out first. */
  async stop(graceMs: number): Promise<void> {
    this.stopping.abort();
    this.membership.changed.notifyAll();
    const abandon = (): void => this.life.abort(new LatchlogError("closed", "the host is stopping"));
    const timer = setTimeout(abandon, this.processor ? graceMs : 0);
    await this.processor?.handOver();
    await this.ended;
    clearTimeout(timer);
  }

  /** Has this host take the partition over and set its time back. It resolves to whether any host then serves it. */
  async resetClock(requester: Requester): Promise<boolean> {
    const { membership: members, partition } = this;
    this.clockResetBy = requester;
    members.changed.notifyAll();
    const isServed = (): boolean => this.processor !== undefined || members.rivalEpoch(partition.name) > 0;
    try {
      return await members.changed.until(isServed, limits.clockResetMs);
    } finally {
      if (this.clockResetBy === requester) this.clockResetBy = undefined;
    }
  }

  private async run(): Promise<void> {
    const { membership: members, partition } = this;
    const { signal } = this.stopping;
    for (let failures = 0, failingSince = 0; ; ) {
      await members.changed.until(() => signal.aborted || members.prefersMe(partition));
      if (signal.aborted) return;
      const startedAt = performance.now();
      try {
        await this.serve();
      } catch (error) {
        if (signal.aborted) return;
        if (performance.now() - startedAt > 30_000) failures = 0;
        if (this.problem === undefined) failingSince = performance.now();
        // A gap is usually a trim that overtook the reader. One that stays is damage.
        const isLasting =
          !passing.some((code) => hasCode(error, code)) || (failures >= 3 && !isTransient(error));
        // In a split, another host may be on a server that reaches the partition's streams.
        this.declined = isLasting || performance.now() - failingSince > electionMs;
        this.report(error);
        await members.changed.until(
          () => signal.aborted || (hasCode(error, "log_ahead") && this.clockResetBy !== undefined),
          isLasting
            ? backoffMs(systemRuntime, retryPolicies.takeoverAfterLastingFailure, failures)
            : backoffMs(systemRuntime, retryPolicies.takeover, failures),
        );
        failures++;
        this.declined = false;
        members.announce();
      }
    }
  }

  private async serve(): Promise<void> {
    const { context, membership: members, partition } = this;
    this.life = new AbortController();
    const owner = await this.takeOver();
    if (owner === undefined) return;
    const { epoch, counter } = owner.status;
    const yields = context.js.nats.subscribe(this.yieldSubject, {
      callback: (error, { reply }) => {
        if (error || !reply || !isSafeReplySubject(context, "", reply)) return;
        void owner.handOver();
        void owner.ended.catch(ignore).then(() => respond(context, reply, ""));
      },
    });
    [this.processor, this.problem, this.needsClockReset] = [owner, undefined, false];
    context.metrics.tookOver(partition);
    context.logger.info({ partition: partition.name, epoch, counter }, "took a partition over");
    members.announce();
    // An idle owner would learn only at its next write that it has been replaced.
    const { life } = this;
    void members.changed
      .until(() => life.signal.aborted || members.rivalEpoch(partition.name) > epoch)
      .then(() => life.abort(new LatchlogError("fenced", `another host has taken ${partition.name}`)));
    try {
      await owner.ended;
      context.logger.info({ partition: partition.name }, "handed a partition over");
    } finally {
      if (!context.js.nats.isClosed()) yields.unsubscribe();
      this.processor = undefined;
      members.announce();
    }
  }

  /** The slow part, loading, is done while the last owner still serves. */
  private async takeOver(): Promise<PartitionProcessor | undefined> {
    const { context, membership: members, partition, life } = this;
    const log = new PartitionLog(context.js, context.deployment, partition);
    const state = await PartitionState.load(context, log);
    try {
      await state.catchUp(life.signal);
      // A host that reads from a deposed leader could not take over, so it must not ask the owner to yield.
      await leaderInfo(context.js, log.location.stream);
      if (this.stopping.signal.aborted || !members.prefersMe(partition)) return undefined;
      // With no answer the owner is gone or frozen, and the fence deals with it.
      await context.js.nats.request(this.yieldSubject, "", { timeout: yieldMs }).catch(ignore);
      for (let attempt = 1; ; attempt++) {
        await state.catchUp(life.signal);
        const { clockResetBy } = this;
        if (clockResetBy === undefined) assertNotAhead(state, context.clock.now());
        // After the read: a restored log holds only commits that a host of the old one would accept.
        if ((await readDeployment(context.js)).log !== context.deployment.log) {
          throw new LatchlogError("log_replaced", "the log was restored or made anew; start this host again");
        }
        try {
          const writer = await LogWriter.takeOver(
            log,
            context.keys.signing,
            state,
            context.clock.now(),
            life.signal,
          );
          if (state.head.log !== context.deployment.log) state.store.voidOneTimeValues();
          await resetClockIfAhead(context, state, writer, clockResetBy, life.signal);
          if (this.stopping.signal.aborted) return undefined;
          return new PartitionProcessor(context, this.group, state, writer, life);
        } catch (error) {
          if (!hasCode(error, "fenced") || attempt === takeoverAttempts || !members.prefersMe(partition))
            throw error;
        }
      }
    } finally {
      state.close();
    }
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
    if (cause !== this.problem)
      this.context.logger[this.declined ? "error" : "warn"](fields, "not serving a partition");
    this.needsClockReset ||= hasCode(error, "log_ahead");
    this.problem = hasCode(error, "fenced") ? undefined : cause;
    this.membership.announce();
  }
}

function isTransient(error: unknown): boolean {
  return hasCode(error, "unavailable") || hasCode(error, "fenced");
}
