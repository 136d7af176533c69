import { readDeployment } from "../../log/deployment.js";
import { leaderInfo } from "../../nats/leader.js";
import { PartitionLog } from "../../log/partition-log.js";
import { backoffMs, ignore } from "../../base/waiting.js";
import { LogWriter } from "../../log/log-writer.js";
import { hasCode, LatchlogError, messageOf } from "../../base/errors.js";
import type { Group } from "../../model/group.js";
import { limits } from "../../base/limits.js";
import type { Partition } from "../../routing/layout.js";
import { respond } from "../ingress/reply-collector.js";
import { assertNotAhead, type Requester, resetClockIfAhead } from "../partition/clock-reset.js";
import { mayAnswer } from "../ingress/reply-subject.js";
import type { Members } from "./membership.js";
import { Owner } from "../partition/partition-processor.js";
import { Recovery } from "../partition/partition-state.js";
import type { Surroundings } from "../context.js";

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
export class Steward {
  owner: Owner | undefined;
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
    private readonly host: Surroundings,
    private readonly members: Members,
    private readonly group: Group,
    readonly partition: Partition,
  ) {
    this.ended = this.run();
  }

  /** Answers the direct commands that are under way, unless `graceMs` runs out first. */
  async stop(graceMs: number): Promise<void> {
    this.stopping.abort();
    this.members.changed.ring();
    const abandon = (): void => this.life.abort(new LatchlogError("closed", "the host is stopping"));
    const timer = setTimeout(abandon, this.owner ? graceMs : 0);
    await this.owner?.handOver();
    await this.ended;
    clearTimeout(timer);
  }

  /** Has this host take the partition over and set its time back. It resolves to whether any host then serves it. */
  async resetClock(requester: Requester): Promise<boolean> {
    const { members, partition } = this;
    this.clockResetBy = requester;
    members.changed.ring();
    const isServed = (): boolean => this.owner !== undefined || members.rivalEpoch(partition.name) > 0;
    try {
      return await members.changed.until(isServed, limits.clockResetMs);
    } finally {
      if (this.clockResetBy === requester) this.clockResetBy = undefined;
    }
  }

  private async run(): Promise<void> {
    const { members, partition } = this;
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
          isLasting ? backoffMs(failures, 1000, 30_000) : backoffMs(failures, 20, 1000),
        );
        failures++;
        this.declined = false;
        members.announce();
      }
    }
  }

  private async serve(): Promise<void> {
    const { host, members, partition } = this;
    this.life = new AbortController();
    const owner = await this.takeOver();
    if (owner === undefined) return;
    const { epoch, counter } = owner.status;
    const yields = host.js.nats.subscribe(this.yieldSubject, {
      callback: (error, { reply }) => {
        if (error || !reply || !mayAnswer(host, "", reply)) return;
        void owner.handOver();
        void owner.ended.catch(ignore).then(() => respond(host, reply, ""));
      },
    });
    [this.owner, this.problem, this.needsClockReset] = [owner, undefined, false];
    host.meter.tookOver(partition);
    host.logger.info({ partition: partition.name, epoch, counter }, "took a partition over");
    members.announce();
    // An idle owner would learn only at its next write that it has been replaced.
    const { life } = this;
    void members.changed
      .until(() => life.signal.aborted || members.rivalEpoch(partition.name) > epoch)
      .then(() => life.abort(new LatchlogError("fenced", `another host has taken ${partition.name}`)));
    try {
      await owner.ended;
      host.logger.info({ partition: partition.name }, "handed a partition over");
    } finally {
      if (!host.js.nats.isClosed()) yields.unsubscribe();
      this.owner = undefined;
      members.announce();
    }
  }

  /** The slow part, loading, is done while the last owner still serves. */
  private async takeOver(): Promise<Owner | undefined> {
    const { host, members, partition, life } = this;
    const log = new PartitionLog(host.js, host.deployment, partition);
    const memory = await Recovery.begin(host, log);
    try {
      await memory.catchUp(life.signal);
      // A host that reads from a deposed leader could not take over, so it must not ask the owner to yield.
      await leaderInfo(host.js, log.place.stream);
      if (this.stopping.signal.aborted || !members.prefersMe(partition)) return undefined;
      // With no answer the owner is gone or frozen, and the fence deals with it.
      await host.js.nats.request(this.yieldSubject, "", { timeout: yieldMs }).catch(ignore);
      for (let attempt = 1; ; attempt++) {
        await memory.catchUp(life.signal);
        const { clockResetBy } = this;
        if (clockResetBy === undefined) assertNotAhead(memory, host.clock.now());
        // After the read: a restored log holds only commits that a host of the old one would accept.
        if ((await readDeployment(host.js)).log !== host.deployment.log) {
          throw new LatchlogError("log_replaced", "the log was restored or made anew; start this host again");
        }
        try {
          const writer = await LogWriter.takeOver(
            log,
            host.keys.signing,
            memory,
            host.clock.now(),
            life.signal,
          );
          if (memory.head.log !== host.deployment.log) memory.store.voidOneTimeValues();
          await resetClockIfAhead(host, memory, writer, clockResetBy, life.signal);
          if (this.stopping.signal.aborted) return undefined;
          return new Owner(host, this.group, memory, writer, life);
        } catch (error) {
          if (!hasCode(error, "fenced") || attempt === takeoverAttempts || !members.prefersMe(partition))
            throw error;
        }
      }
    } finally {
      memory.close();
    }
  }

  private get yieldSubject(): string {
    return this.host.js.names.subject("hosts", "yield", this.partition.name);
  }

  private report(error: unknown): void {
    const cause = messageOf(error);
    const fields = {
      partition: this.partition.name,
      code: error instanceof LatchlogError ? error.code : undefined,
      cause,
    };
    if (cause !== this.problem)
      this.host.logger[this.declined ? "error" : "warn"](fields, "not serving a partition");
    this.needsClockReset ||= hasCode(error, "log_ahead");
    this.problem = hasCode(error, "fenced") ? undefined : cause;
    this.members.announce();
  }
}

function isTransient(error: unknown): boolean {
  return hasCode(error, "unavailable") || hasCode(error, "fenced");
}
