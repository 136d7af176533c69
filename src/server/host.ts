import { builtInActors, builtInReactions } from "../actors/index.js";
import type { Family } from "../actors/records/family.js";
import { records, recordsWith } from "../actors/records/index.js";
import { adminCaller, grantsTenant } from "../actors/system/grants.js";
import { integration, integrationWithTransport } from "../actors/webhooks/integration.js";
import type { ApiKeyAuthenticator } from "../adapters/api-key-authenticator.js";
import type { Latch } from "../client/latch.js";
import { ShardPlanCache } from "../client/sharding/shard-plan-cache.js";
import { hasCode, ignore, messageOf } from "../engine/base/errors.js";
import { CommandClient } from "../engine/client/command-client.js";
import { follow } from "../engine/follower/follow.js";
import type { Authorize, Logger } from "../engine/host/context.js";
import { Host } from "../engine/host/host.js";
import { logRefusals } from "../engine/host/log-refusals.js";
import { recordWrittenGroups } from "../engine/log/data-loss.js";
import { deploymentName } from "../engine/log/deployment.js";
import { assertReactions, type Reaction } from "../engine/model/reaction.js";
import { Registry } from "../engine/model/registry.js";
import type { Actor, FollowUpReply } from "../engine/model/types.js";
import type { NatsOptions } from "../engine/nats/connection/connect.js";
import { JetStream } from "../engine/nats/jetstream.js";
import { hostCaller, SubjectNames } from "../engine/nats/subject-names.js";
import { Connection } from "../engine/protocol/connection.js";
import { defaultTenant, type Request } from "../engine/protocol/messages.js";
import { type DeploymentOptions, provision } from "../engine/provision/provision.js";
import { grantIndex } from "../projections/system/grant-index.js";
import type { Warning } from "../tools/doctor/checks.js";
import { type DoctorOptions, diagnose } from "../tools/doctor/diagnose.js";
import { ApiKeyAccess } from "./api-key-access.js";
import { ConsoleService } from "./console/console-service.js";
import { Traffic } from "./console/traffic.js";
import { EventStreams } from "./event-streams.js";
import { limitAnonymous } from "./limit-anonymous.js";
import { Metrics } from "./metrics.js";
import { AddressRule } from "./webhooks/address-rule.js";
import { backfill } from "./webhooks/backfill.js";
import { HttpTransport } from "./webhooks/http-transport.js";

/** The host settings that apply to both an embedded and an existing NATS. */
export interface HostSettings extends DeploymentOptions {
  readonly namespace?: string | undefined;
  /** Your own actors, in addition to the built-in ones. Give every host the same list. */
  readonly actors?: readonly Actor[] | undefined;
  /** Your own reactions. Give every host the same list. */
  readonly reactions?: readonly Reaction[] | undefined;
  /** Your own record families, in addition to the built-in ones. Give every host the same list. */
  readonly families?: readonly Family[] | undefined;
  /** The region whose partitions this host prefers. */
  readonly region?: string | undefined;
  /** Whether this host holds the state of the partitions for which it is next in line. Default: true. */
  readonly standby?: boolean | undefined;
  /** The minimum growth of a partition's log between snapshots. Default: 12 MiB. */
  readonly snapshotAfterBytes?: number | undefined;
  /** Addresses and ranges, such as `10.0.0.0/8`, that webhooks may go to although they are not public. */
  readonly webhookAllow?: readonly string[] | undefined;
  /** By default, nothing is logged. */
  readonly logger?: Logger | undefined;
}

export interface StartHostOptions extends HostSettings {
  readonly nats: NatsOptions;
  /** 32 bytes, the same for every host. */
  readonly masterKey: Uint8Array;
  /** The key that `masterKey` replaces. Set it until `latchlog master-key rotate` has finished. */
  readonly previousMasterKey?: Uint8Array | undefined;
}

/** A started host, with the services that the HTTP routes use. */
export interface RunningHost {
  readonly id: string;
  /** The deployment's name, as `expectDeployment` takes it. A restore does not change it. */
  readonly deployment: string;
  /** Resolves when every partition either has an owner or has failed to load. */
  readonly ready: Promise<void>;
  /** Resolves with the cause if the host cannot continue. The caller should then stop it. */
  readonly failed: Promise<Error>;
  /** Returns the reason why some commands are not being served, or undefined if the host is healthy. */
  trouble(): string | undefined;
  /** Runs the checks of `latchlog doctor` on the host's connection. */
  diagnose(options: DoctorOptions): Promise<Warning[]>;
  /** Returns the metrics in Prometheus's text format. */
  metrics(): Promise<string>;
  readonly eventStreams: Pick<EventStreams, "start">;
  readonly apiKeyAuthenticator: Pick<ApiKeyAuthenticator, "admit">;
  readonly console: ConsoleService;
  /** Sends commands as `admin`, for the routes that require the admin token. */
  readonly admin: Pick<Latch, "send">;
  /**
   * Sends a command as `_http`, for the routes that anyone may call, so that the log does not attribute it to
   * `admin`.
   */
  sendAnonymously(request: Request): Promise<FollowUpReply>;
  /** Hands the host's partitions to the other hosts, if there are any, and disconnects. */
  stop(): Promise<void>;
}

const silentLogger: Logger = { info: ignore, warn: ignore, error: ignore };

/** Starts a host on an existing NATS. It joins the deployment there, or creates one if there is none. */
export function startHost(options: StartHostOptions): Promise<RunningHost> {
  return startHostOn(() => JetStream.connect(options.nats, new SubjectNames(options.namespace)), options);
}

/** Starts a host on the connection that `connect` opens. The definitions are checked before it is called. */
export async function startHostOn(
  connect: () => Promise<JetStream>,
  options: StartHostOptions,
): Promise<RunningHost> {
  const { masterKey, region, standby, snapshotAfterBytes, logger = silentLogger } = options;
  const transport = new HttpTransport(
    new AddressRule(options.webhookAllow),
    (range) => backfill(js, range),
    logger,
  );
  const configuredActors = new Map<Actor, Actor>([
    [records, recordsWith(options.families)],
    [integration, integrationWithTransport(transport)],
  ]);
  const actors = new Set([...builtInActors, ...(options.actors ?? [])]);
  const registry = new Registry(Array.from(actors, (actor) => configuredActors.get(actor) ?? actor));
  const reactions = [...builtInReactions, ...(options.reactions ?? [])];
  assertReactions(reactions, registry);
  const js = await connect();
  logRefusals(js, logger);
  const cleanups: (() => Promise<void>)[] = [() => js.nats.close()];
  const stop = async (): Promise<void> => {
    for (const cleanup of cleanups.toReversed()) await cleanup();
  };
  try {
    const { lostQueues, ...provisioned } = await provision(
      js,
      masterKey,
      [...registry.groups.values()],
      options,
    );
    const { log } = provisioned.deployment;
    if (lostQueues.length > 0) {
      logger.warn({ streams: lostQueues }, "command queues were missing, and any commands in them are lost");
    }
    if (
      provisioned.deployment.layout.compact &&
      (options.layout?.regions ?? options.layout?.partitionsPerRegion)
    )
      logger.warn(
        {},
        "this deployment has the compact layout, so its regions do not get partitions of their own",
      );
    const connection = await js.retry(() => Connection.open(js, hostCaller));
    cleanups.push(() => connection.close());
    const grants = await js.retry(() => follow(connection, grantIndex, {}, grantsTenant));
    cleanups.push(() => grants.close());
    const authorize: Authorize = (caller, tenant, actor, command) => {
      if (caller === adminCaller) return true;
      try {
        return grants.allows(caller, tenant, actor, command);
      } catch {
        // The grants follower is stale, so a grant may have been removed. Undefined means that the answer is
        // unknown.
        return undefined;
      }
    };
    const traffic = new Traffic(() => connection.now());
    const [plans, metrics] = [new ShardPlanCache(connection), new Metrics(traffic)];
    cleanups.push(() => plans.close());
    await plans.load();
    const host = await Host.start({
      ...provisioned,
      js,
      registry,
      reactions,
      planHints: plans.hints,
      authorize,
      metrics,
      logger,
      region,
      standby,
      snapshotAfterBytes,
    });
    cleanups.push(
      async () => transport.close(),
      () => host.stop(),
    );
    const trouble = (): string | undefined =>
      host.healthProblem ?? (grants.isFresh() ? undefined : "the grants are stale");
    const asAdmin = await js.retry(() => Connection.open(js, adminCaller));
    const commands = new CommandClient(
      asAdmin,
      { tenant: defaultTenant, lane: "direct", timeoutMs: 20_000 },
      new ShardPlanCache(asAdmin),
    );
    cleanups.splice(1, 0, () => asAdmin.close());
    const keys = new ApiKeyAccess(connection, commands);
    const eventStreams = new EventStreams(connection, keys);
    cleanups.push(() => {
      eventStreams.close();
      return keys.close();
    });
    const sources = { connection, commands, registry, traffic, planHints: plans.hints };
    const consoleService = new ConsoleService({ ...sources, hostId: host.id, nats: options.nats });
    cleanups.push(() => consoleService.close());
    const ready = host.settled().then(() =>
      js
        .retry(() => recordWrittenGroups(js, log))
        .catch((error: unknown) => {
          // The next host to start tries again.
          if (!hasCode(error, "closed"))
            logger.warn({ cause: messageOf(error) }, "cannot record which logs have commits");
        }),
    );
    return {
      id: host.id,
      deployment: deploymentName(provisioned.deployment),
      console: consoleService,
      eventStreams,
      apiKeyAuthenticator: keys.authenticator,
      ready,
      failed: host.failed,
      trouble,
      diagnose: (doctorOptions) => diagnose(js, doctorOptions),
      metrics: () => metrics.render(host.status(), host.unowned.length),
      admin: { send: (request, sendOptions = {}) => commands.send(request, sendOptions, (reply) => reply) },
      sendAnonymously: limitAnonymous((request) => host.sendAs("_http", request)),
      stop,
    };
  } catch (error) {
    await stop();
    throw error;
  }
}
