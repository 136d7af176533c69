import type { Msg, Subscription } from "@nats-io/transport-node";
import { asError, hasCode, ignore, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { Vaults } from "../keyring/vaults.js";
import { readDeployment } from "../log/deployment.js";
import type { Reaction } from "../model/reaction.js";
import type { Registry } from "../model/registry.js";
import type { FollowUpReply } from "../model/types.js";
import { type JetStream, natsFailure } from "../nats/jetstream.js";
import type { HostStatus, Request } from "../protocol/messages.js";
import type { Provisioned } from "../provision/provision.js";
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
import { StoreMonitor } from "./store-monitor.js";

/*
 * A map of this folder. docs/explanation/life-of-a-command.md follows one command through it.
 *
 * - `cluster` decides which host does what. `Membership` tracks the live hosts, and one `PartitionSupervisor` for each
 *   partition loads it and takes it over. `IntakeRouter` and `DirectProxy` route commands that name no partition.
 * - `ingress` turns NATS messages into validated commands, and sends the replies.
 * - `partition` is what the owner of a partition runs. `PartitionProcessor` is the loop, and `processCommand` lists
 *   the steps for one command. Timers, reactions and snapshots run beside the loop.
 */

/** A new host waits this long for the other hosts to answer its first heartbeat, before it claims any partition. */
const discoveryMs = 100;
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
  readonly standby?: boolean | undefined;
  readonly snapshotAfterBytes?: number | undefined;
}

/** One host process. It owns its share of the partitions, and answers the requests that any host can serve. */
export class Host {
  readonly id: string;
  /** Resolves with the reason if the host cannot go on. The program that runs the host should then stop it. */
  readonly failed: Promise<Error>;
  private fail: (error: Error) => void = ignore;
  private readonly startedAt: number;
  private readonly membership: Membership;
  private readonly leases: LeaseTracker;
  private readonly directProxy: DirectProxy;
  private readonly store: StoreMonitor;
  private readonly services: Subscription[] = [];
  private supervisors: PartitionSupervisor[] = [];
  private intakeRouter: IntakeRouter | undefined;
  /** Set while this host's clock disagrees with NATS's. */
  private clockError: string | undefined;
  /** Set while the deployment's record is missing or unreadable. */
  private recordError: string | undefined;
  private readonly stopping = new AbortController();
  private stopped: Promise<void> | undefined;

  private constructor(
    private readonly context: HostContext,
    private readonly region: string | undefined,
  ) {
    this.id = context.runtime.randomBytes(6).toString("hex");
    this.startedAt = context.runtime.wallNow();
    this.failed = new Promise((resolve) => {
      this.fail = resolve;
    });
    this.membership = new Membership(context.js, () => this.heartbeat(), this.fail);
    this.leases = new LeaseTracker(context.js, (projection) => context.metrics.leaseLapsed(projection));
    this.directProxy = new DirectProxy(context, (requester) => this.resetClock(requester));
    this.store = new StoreMonitor(context.js, context.logger);
    const barrier = new PropagationBarrier(context, this.leases);
    this.services.push(this.listen("call", "hosts", (message) => this.directProxy.receive(message)));
    this.services.push(this.listen("everywhere", "hosts", (message) => void barrier.receive(message)));
    this.listen("ack", undefined, (message) => barrier.receiveAck(message));
    this.listen("status", undefined, ({ subject, reply }) => {
      if (reply && isSafeReplySubject(context, context.js.names.callerIn(subject), reply))
        respond(context, reply, JSON.stringify(this.status()));
    });
  }

  static async start(options: HostOptions): Promise<Host> {
    const {
      js,
      deployment,
      registry,
      region,
      standby = true,
      snapshotAfterBytes = 12 * 1024 * 1024,
    } = options;
    const clock = new HostClock(js);
    await js.retry(() => clock.synchronise());
    clock.now();
    const router = new Router(deployment.layout, options.planHints);
    const [partitionRpc, vaults] = [
      new PartitionRpc(js, registry, router),
      new Vaults(options.keyring, options.keys),
    ];
    const context = {
      ...options,
      runtime: js.runtime,
      router,
      partitionRpc,
      vaults,
      clock,
      snapshotAfterBytes,
      standby,
      rejections: new Map(),
    };
    const host = new Host(context, region);
    js.refusals.confirmSubscriptions().catch(host.fail);
    await js.runtime.sleep(discoveryMs);
    host.supervisors = [...registry.groups.values()].flatMap((group) =>
      router
        .partitionsOf(group)
        .map((partition) => new PartitionSupervisor(context, host.membership, group, partition)),
    );
    host.intakeRouter = new IntakeRouter(context, host.membership);
    js.refusals.confirmSubscriptions().catch(host.fail);
    void host.checkPeriodically();
    return host;
  }

  /** Resolves when each partition either has an owner, or has failed to load on this host. */
  async settled(): Promise<void> {
    const isSettled = (supervisor: PartitionSupervisor): boolean =>
      supervisor.hasDeclined || supervisor.isOwned;
    await this.membership.changed.until(
      () => this.stopping.signal.aborted || this.supervisors.every(isSettled),
    );
  }

  /** Why some commands are not being served. It is undefined if the host is healthy. */
  get healthProblem(): string | undefined {
    if (this.stopping.signal.aborted) return "this host is stopping";
    if (!this.membership.isConnected) return "this host cannot reach NATS";
    if (this.recordError !== undefined) return this.recordError;
    if (this.store.problem !== undefined) return this.store.problem;
    const unserved = this.supervisors.find(
      (supervisor) => !supervisor.isOwned || supervisor.processor?.isStalled,
    );
    if (unserved === undefined) return this.clockError ?? this.leases.problem ?? this.intakeRouter?.problem;
    const why =
      unserved.lastError ?? (unserved.processor ? "NATS is not confirming writes" : "it has no owner");
    return `${unserved.partition.name} is not being served: ${why}`;
  }

  /** The partitions that no live host claims. */
  get unowned(): string[] {
    return this.supervisors
      .filter((supervisor) => !supervisor.isOwned)
      .map(({ partition }) => partition.name);
  }

  /** Sends a command under one of the host's own caller names, which begin with an underscore. */
  sendAs(caller: `_${string}`, request: Request): Promise<FollowUpReply> {
    return sendInternal(this.context, caller, request);
  }

  status(): HostStatus {
    const problems = this.supervisors.flatMap(({ partition, lastError }) =>
      lastError ? [[partition.name, lastError]] : [],
    );
    const hostProblem = this.clockError ?? this.store.problem;
    return {
      id: this.id,
      region: this.region,
      startedAt: this.startedAt,
      leaving: this.stopping.signal.aborted,
      masterKeys: this.context.vaults.masterKeys,
      peers: this.membership.heartbeats.map(({ id }) => id),
      partitions: this.supervisors.flatMap(({ processor }) => processor?.status ?? []),
      standbys: this.supervisors.flatMap(({ standbyStatus }) => standbyStatus ?? []),
      ownership: Object.fromEntries(
        this.supervisors.flatMap(({ partition, state }) =>
          state === "idle" ? [] : [[partition.name, state]],
        ),
      ),
      problems: Object.fromEntries(hostProblem ? [["host", hostProblem], ...problems] : problems),
      turnedAway: Object.fromEntries(this.context.rejections),
      followers: this.leases.status.slice(0, limits.followersInStatus),
    };
  }

  /**
   * Keeps serving each partition until another host has loaded it and asks for it. If there is no other host, it
   * stops at once.
   */
  stop(): Promise<void> {
    this.stopped ??= this.shutDown();
    return this.stopped;
  }

  private async shutDown(): Promise<void> {
    const { membership, supervisors } = this;
    this.stopping.abort();
    membership.announce();
    const withinGrace = (work: Promise<unknown>): Promise<unknown> => {
      const done = new AbortController();
      return Promise.race([work.catch(ignore), this.context.runtime.sleep(graceMs, done.signal)]).finally(
        () => done.abort(),
      );
    };
    await withinGrace(Promise.all(this.services.map((service) => service.drain())));
    const awaitsSuccessor = ({ processor, partition }: PartitionSupervisor): boolean =>
      processor !== undefined &&
      membership.isConnected &&
      preferredOwner(membership.heartbeats, partition) !== undefined;
    await Promise.all([
      membership.changed.until(() => !supervisors.some(awaitsSuccessor), limits.handOverMs),
      withinGrace(Promise.all([this.directProxy.drain(), this.intakeRouter?.stop()])),
    ]);
    await Promise.all(supervisors.map((supervisor) => supervisor.stop(graceMs)));
    this.leases.stop();
    membership.stop();
  }

  /** Resets the time of the partitions that are waiting for it, and resolves to their names once all have an owner. */
  private async resetClock(requester: Requester): Promise<string[]> {
    const waiting = this.supervisors.filter(
      (supervisor) => supervisor.needsClockReset && !supervisor.isOwned,
    );
    const served = await Promise.all(waiting.map((supervisor) => supervisor.resetClock(requester)));
    if (served.includes(false))
      throw new LatchlogError("unavailable", "not every partition has been reset yet");
    return waiting.map(({ partition }) => partition.name);
  }

  private heartbeat(): Heartbeat {
    const { deployment, registry } = this.context;
    this.checkClock();
    const offers = !this.stopping.signal.aborted && this.clockError === undefined;
    const owned = this.supervisors.flatMap(({ partition, processor }) =>
      processor ? [[partition.name, processor.status.epoch]] : [],
    );
    return {
      id: this.id,
      log: deployment.log,
      region: this.region,
      groups: offers ? [intakeGroup, ...registry.groups.keys()] : [],
      declined: this.supervisors
        .filter(({ hasDeclined }) => hasDeclined)
        .map(({ partition }) => partition.name),
      owned: Object.fromEntries(owned),
    };
  }

  private checkClock(): void {
    try {
      this.context.clock.now();
      this.clockError = undefined;
    } catch (error) {
      if (this.clockError === undefined)
        this.context.logger.error({ cause: messageOf(error) }, "not serving any partition");
      this.clockError = messageOf(error);
    }
  }

  /**
   * Measures NATS's clock again, and checks that the deployment has not been restored or replaced since this host
   * started.
   */
  private async checkPeriodically(): Promise<void> {
    const { js, clock, deployment } = this.context;
    const { signal } = this.stopping;
    for (;;) {
      await js.runtime.sleep(checkEveryMs, signal);
      if (signal.aborted) return;
      try {
        const { log } = await readDeployment(js);
        this.recordError = undefined;
        await clock.synchronise();
        void this.store.check();
        if (log === deployment.log) continue;
        this.fail(
          new LatchlogError("log_replaced", "the log was restored or made anew; start this host again"),
        );
      } catch (error) {
        if (hasCode(error, "not_deployed") || hasCode(error, "damaged"))
          this.recordError = "the deployment's record is lost or damaged; restore a backup";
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
