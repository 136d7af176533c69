import { randomBytes } from "node:crypto";
import type { Msg, Subscription } from "@nats-io/transport-node";
import { asError, hasCode, ignore, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { systemRuntime } from "../base/system-runtime.js";
import { Vaults } from "../keyring/vaults.js";
import { readDeployment } from "../log/deployment.js";
import type { FollowUpReply, Reaction } from "../model/reaction.js";
import type { Registry } from "../model/registry.js";
import { type JetStream, natsFailure } from "../nats/jetstream.js";
import type { HostStatus, Request } from "../protocol/messages.js";
import { assertKnown, type Provisioned } from "../provision/provision.js";
import { type PlanHints, Router } from "../routing/router.js";
import { DirectProxy } from "./cluster/direct-proxy.js";
import { IntakeRouter, intakeGroup } from "./cluster/intake-router.js";
import { LeaseTracker } from "./cluster/lease-tracker.js";
import { type Heartbeat, Membership, preferredOwner } from "./cluster/membership.js";
import { PartitionSupervisor } from "./cluster/partition-supervisor.js";
import { PropagationBarrier } from "./cluster/propagation-barrier.js";
import type { Authorize, HostContext, HostMetrics, Logger } from "./context.js";
import { HostClock } from "./host-clock.js";
import { respond } from "./ingress/reply-collector.js";
import { isSafeReplySubject } from "./ingress/reply-subject.js";
import { sendInternal } from "./ingress/send-internal.js";
import type { Requester } from "./partition/clock-reset.js";
import { PartitionRpc } from "./partition-rpc.js";

/*
 * The way through this folder. A `Host` learns of the others from `Members`, and has a `Steward` for each
 * partition. When the partition should be this host's, the steward loads it (`Recovery`) and starts an `Owner`.
 * The owner's `Desk` takes commands from both lanes, which `admit` turns into jobs; a `Round` decides them for
 * one commit; an `Answer` replies. Beside that loop run `Alarms` (timers), `SideWork` (prepare steps, and the
 * errands that `Whereabouts` needs of other partitions), `Repeats` (commands sent twice), a `Reactor` for each
 * reaction, and the `Keeper` (snapshots and trimming). Commands that come with no route are passed to their
 * partition by the `Forwarder` (queued) or the `Relay` (direct).
 */

/** Time for the other hosts to answer a newcomer's first beat, before it claims anything. */
const introductionMs = 100;
const checkEveryMs = 5000;
const graceMs = 3000;

export interface HostOptions extends Provisioned {
  readonly js: JetStream;
  readonly registry: Registry;
  readonly reactions: readonly Reaction[];
  readonly planHints?: PlanHints | undefined;
  readonly authorize: Authorize;
  readonly logger: Logger;
  readonly metrics: HostMetrics;
  readonly region?: string | undefined;
  readonly snapshotAfterBytes?: number | undefined;
}

/** One process's share of the partitions, and the services that any host gives. */
export class Host {
  readonly id = randomBytes(6).toString("hex");
  /** Resolves if the host cannot go on. Whoever runs it should stop it, and say why. */
  readonly failed: Promise<Error>;
  private fail: (error: Error) => void = ignore;
  private readonly startedAt = Date.now();
  private readonly membership: Membership;
  private readonly leases: LeaseTracker;
  private readonly directProxy: DirectProxy;
  private readonly services: Subscription[] = [];
  private supervisors: PartitionSupervisor[] = [];
  private intakeRouter: IntakeRouter | undefined;
  private problem: string | undefined;
  /** Set while the deployment's record is missing or unreadable. */
  private recordProblem: string | undefined;
  private readonly stopping = new AbortController();
  private stopped: Promise<void> | undefined;

  private constructor(
    private readonly context: HostContext,
    private readonly region: string | undefined,
  ) {
    this.failed = new Promise((resolve) => {
      this.fail = resolve;
    });
    this.membership = new Membership(context.js, () => this.beat(), this.fail);
    this.leases = new LeaseTracker(context.js, (projection) => context.metrics.leaseLapsed(projection));
    this.directProxy = new DirectProxy(context, (requester) => this.resetClock(requester));
    const everywhere = new PropagationBarrier(context, this.leases);
    this.services.push(this.listen("call", "hosts", (message) => this.directProxy.receive(message)));
    this.services.push(this.listen("everywhere", "hosts", (message) => void everywhere.receive(message)));
    this.listen("ack", undefined, (message) => everywhere.hearAck(message));
    this.listen("status", undefined, ({ subject, reply }) => {
      if (reply && isSafeReplySubject(context, context.js.names.callerIn(subject), reply))
        respond(context, reply, JSON.stringify(this.status()));
    });
  }

  static async start(options: HostOptions): Promise<Host> {
    const { js, deployment, registry, region, snapshotAfterBytes = 4 * 1024 * 1024 } = options;
    assertKnown("region", region === undefined ? [] : [region], "region", deployment.layout.regions);
    const clock = new HostClock();
    await js.retry(() => clock.compare(js));
    clock.now();
    const router = new Router(deployment.layout, options.planHints);
    const [partitionRpc, vaults] = [
      new PartitionRpc(js, registry, router),
      new Vaults(options.keyring, options.keys),
    ];
    const context = {
      ...options,
      router,
      partitionRpc,
      vaults,
      clock,
      snapshotAfterBytes,
      turnedAway: new Map(),
    };
    const host = new Host(context, region);
    await systemRuntime.sleep(introductionMs);
    host.supervisors = [...registry.groups.values()].flatMap((group) =>
      router
        .partitionsOf(group)
        .map((partition) => new PartitionSupervisor(context, host.membership, group, partition)),
    );
    host.intakeRouter = new IntakeRouter(context, host.membership);
    void host.keepChecking();
    return host;
  }

  /** Resolves when each partition has an owner, or this host has found that it cannot be loaded. */
  async settled(): Promise<void> {
    const isSettled = (supervisor: PartitionSupervisor): boolean =>
      supervisor.declined || this.isOwned(supervisor);
    await this.membership.changed.until(
      () => this.stopping.signal.aborted || this.supervisors.every(isSettled),
    );
  }

  /** Why commands are not all being served, or nothing if they are. */
  get trouble(): string | undefined {
    if (this.stopping.signal.aborted) return "this host is stopping";
    if (!this.membership.isConnected) return "this host cannot reach NATS";
    if (this.recordProblem !== undefined) return this.recordProblem;
    const stuck = this.supervisors.find(
      (supervisor) => !this.isOwned(supervisor) || supervisor.processor?.isTroubled,
    );
    if (stuck === undefined) return this.problem;
    const why = stuck.problem ?? (stuck.processor ? "NATS is not confirming writes" : "it has no owner");
    return `${stuck.partition.name} is not being served: ${why}`;
  }

  /** The partitions that no live host claims. */
  get unowned(): string[] {
    return this.supervisors
      .filter((supervisor) => !this.isOwned(supervisor))
      .map(({ partition }) => partition.name);
  }

  /** Sends a command under one of the host's own names, which begin with an underscore. */
  sendAs(caller: `_${string}`, request: Request): Promise<FollowUpReply> {
    return sendInternal(this.context, caller, request);
  }

  status(): HostStatus {
    const problems = this.supervisors.flatMap(({ partition, problem }) =>
      problem ? [[partition.name, problem]] : [],
    );
    return {
      id: this.id,
      region: this.region,
      startedAt: this.startedAt,
      leaving: this.stopping.signal.aborted,
      masterKeys: this.context.vaults.masterKeys,
      peers: this.membership.heartbeats.map(({ id }) => id),
      partitions: this.supervisors.flatMap(({ processor: owner }) => owner?.status ?? []),
      problems: Object.fromEntries(this.problem ? [["host", this.problem], ...problems] : problems),
      turnedAway: Object.fromEntries(this.context.turnedAway),
      followers: this.leases.status.slice(0, limits.followersInStatus),
    };
  }

  /** Serves each partition until another host has loaded it and asks for it. With no other host, stops at once. */
  stop(): Promise<void> {
    this.stopped ??= this.leave();
    return this.stopped;
  }

  private async leave(): Promise<void> {
    const { membership: members, supervisors: stewards } = this;
    this.stopping.abort();
    members.announce();
    const briefly = (work: Promise<unknown>): Promise<unknown> => {
      const done = new AbortController();
      return Promise.race([work.catch(ignore), systemRuntime.sleep(graceMs, done.signal)]).finally(() =>
        done.abort(),
      );
    };
    await briefly(Promise.all(this.services.map((service) => service.drain())));
    const awaitsSuccessor = ({ processor: owner, partition }: PartitionSupervisor): boolean =>
      owner !== undefined &&
      members.isConnected &&
      preferredOwner(members.heartbeats, partition) !== undefined;
    await Promise.all([
      members.changed.until(() => !stewards.some(awaitsSuccessor), limits.handOverMs),
      briefly(Promise.all([this.directProxy.drain(), this.intakeRouter?.stop()])),
    ]);
    await Promise.all(stewards.map((supervisor) => supervisor.stop(graceMs)));
    this.leases.stop();
    members.stop();
  }

  /** Resolves to the partitions that were waiting for it, once all of them are served. */
  private async resetClock(requester: Requester): Promise<string[]> {
    const waiting = this.supervisors.filter(
      (supervisor) => supervisor.needsClockReset && !this.isOwned(supervisor),
    );
    const served = await Promise.all(waiting.map((supervisor) => supervisor.resetClock(requester)));
    if (served.includes(false))
      throw new LatchlogError("unavailable", "not every partition has been reset yet");
    return waiting.map(({ partition }) => partition.name);
  }

  private isOwned({ processor: owner, partition }: PartitionSupervisor): boolean {
    return owner !== undefined || this.membership.rivalEpoch(partition.name) > 0;
  }

  private beat(): Heartbeat {
    const { deployment, registry } = this.context;
    this.checkClock();
    const offers = !this.stopping.signal.aborted && this.problem === undefined;
    const owned = this.supervisors.flatMap(({ partition, processor: owner }) =>
      owner ? [[partition.name, owner.status.epoch]] : [],
    );
    return {
      id: this.id,
      log: deployment.log,
      region: this.region,
      groups: offers ? [intakeGroup, ...registry.groups.keys()] : [],
      declined: this.supervisors.filter(({ declined }) => declined).map(({ partition }) => partition.name),
      owned: Object.fromEntries(owned),
    };
  }

  private checkClock(): void {
    try {
      this.context.clock.now();
      this.problem = undefined;
    } catch (error) {
      if (this.problem === undefined)
        this.context.logger.error({ cause: messageOf(error) }, "standing aside");
      this.problem = messageOf(error);
    }
  }

  /** Compares the clock with NATS's, and makes sure that this is still the log that the host joined. */
  private async keepChecking(): Promise<void> {
    const { js, clock, deployment } = this.context;
    const { signal } = this.stopping;
    for (
      await systemRuntime.sleep(checkEveryMs, signal);
      !signal.aborted;
      await systemRuntime.sleep(checkEveryMs, signal)
    ) {
      try {
        const { log } = await readDeployment(js);
        this.recordProblem = undefined;
        await clock.compare(js);
        if (log === deployment.log) continue;
        this.fail(
          new LatchlogError("log_replaced", "the log was restored or made anew; start this host again"),
        );
      } catch (error) {
        if (hasCode(error, "not_deployed") || hasCode(error, "damaged"))
          this.recordProblem = "the deployment's record is lost or damaged; restore a backup";
        if (hasCode(error, "newer_format") || hasCode(error, "closed")) this.fail(asError(error));
      }
    }
  }

  private listen(verb: string, queue: string | undefined, receive: (message: Msg) => void): Subscription {
    const subject = this.context.js.names.subject(verb, "*");
    return this.context.js.nats.subscribe(subject, {
      queue,
      callback: (error, message) =>
        error ? this.fail(natsFailure(error, `subscribe to ${subject}`)) : receive(message),
    });
  }
}
