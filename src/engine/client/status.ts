import { Condition } from "../base/condition.js";
import { messageOf } from "../base/errors.js";
import { deploymentName, readDeployment } from "../log/deployment.js";
import { PartitionLog } from "../log/partition-log.js";
import { natsFailure } from "../nats/jetstream.js";
import type { Connection } from "../protocol/connection.js";
import type { HostStatus, LeaseStatus, ReactionStatus } from "../protocol/messages.js";
import { type Layout, partitionsOf } from "../routing/layout.js";

const hostReplyTimeoutMs = 1000;

export interface PartitionStatus {
  readonly name: string;
  /** The ID of the host that serves it. */
  readonly owner: string | undefined;
  /** The ownership state on the owner, such as `serving`. Without an owner, it is the state on a host that is trying. */
  readonly state: string | undefined;
  /** The host that holds the partition's state and is next in line, and how many commits it has yet to apply. */
  readonly standby: { readonly host: string; readonly lag: number } | undefined;
  readonly epoch: number | undefined;
  readonly commits: number | undefined;
  /**
   * Messages in the partition's queue. Each holds one or more commands, and is removed within a second of being
   * consumed.
   */
  readonly queued: number | undefined;
  /** Commands that the owner has received but not yet decided. */
  readonly waiting: number | undefined;
  readonly rows: number | undefined;
  readonly reactions: readonly ReactionStatus[];
  readonly problem: string | undefined;
}

export interface Status {
  readonly namespace: string;
  /** The deployment's name. Unlike `log`, it stays the same after a restore. */
  readonly deployment: string;
  readonly log: string;
  readonly layout: Layout;
  readonly replicas: number;
  readonly hosts: readonly (Omit<
    HostStatus,
    "partitions" | "standbys" | "ownership" | "followers" | "peers"
  > & {
    readonly partitions: number;
  })[];
  readonly partitions: readonly PartitionStatus[];
  /** Queued messages that have yet to be routed. */
  readonly intake: number;
  /** `lag` is how many commits have been stored since the follower's last renewal. */
  readonly followers: readonly (Omit<LeaseStatus, "counters"> & { readonly lag: number })[];
}

/** Collects a deployment's status from its hosts and from NATS. */
export async function gatherStatus(connection: Connection): Promise<Status> {
  const { js } = connection;
  const [deployment, hosts] = await Promise.all([readDeployment(js), askHosts(connection)]);
  const { log, layout, replicas } = deployment;
  const claims = hosts
    .flatMap(({ id, partitions }) => partitions.map((claim) => ({ ...claim, id })))
    .sort((a, b) => b.epoch - a.epoch);
  const standbys = hosts.flatMap(({ id, standbys = [] }) => standbys.map((each) => ({ ...each, id })));
  const all = Object.entries(deployment.groups).flatMap(([name, placement]) =>
    partitionsOf(layout, { name, placement }),
  );
  const partitions = await Promise.all(
    all.map(async (partition): Promise<PartitionStatus> => {
      const { name } = partition;
      const claim = claims.find((each) => each.name === name);
      let problem = claim ? undefined : hosts.map(({ problems }) => problems[name]).find(Boolean);
      const recordProblem = (error: unknown): undefined => {
        problem ??= messageOf(error);
      };
      const head = claim ?? (await new PartitionLog(js, deployment, partition).last().catch(recordProblem));
      const queued = await js.count(js.names.queue(partition)).catch(recordProblem);
      const { id: owner, waiting, rows, reactions = [] } = claim ?? {};
      const standby = standbys.find((each) => each.name === name);
      const candidates = hosts.filter(({ id }) => owner === undefined || id === owner);
      return {
        name,
        owner,
        state: candidates
          .map(({ ownership }) => ownership?.[name])
          .find((state) => state && state !== "standby"),
        standby: standby && { host: standby.id, lag: Math.max(0, (head?.counter ?? 0) - standby.counter) },
        epoch: head?.epoch,
        commits: head?.counter,
        queued,
        waiting,
        rows,
        reactions,
        problem,
      };
    }),
  );
  const commits = new Map(partitions.map(({ name, commits: count = 0 }) => [name, count]));
  const lagOf = (counters: LeaseStatus["counters"]): number =>
    Object.entries(counters).reduce(
      (sum, [name, counter]) => sum + Math.max(0, (commits.get(name) ?? 0) - counter),
      0,
    );
  return {
    namespace: js.names.namespace,
    deployment: deploymentName(deployment),
    log,
    layout,
    replicas,
    hosts: hosts.map(({ partitions: owned, standbys, ownership, followers, peers, ...host }) => ({
      ...host,
      partitions: owned.length,
    })),
    partitions,
    intake: await js.count(js.names.intake()),
    followers: (hosts[0]?.followers ?? []).map(({ counters, ...follower }) => ({
      ...follower,
      lag: lagOf(counters),
    })),
  };
}

/**
 * Asks every host for its status. Each reply lists the host's peers, so the wait ends as soon as all of them have
 * replied.
 */
export async function askHosts({ js, caller }: Pick<Connection, "js" | "caller">): Promise<HostStatus[]> {
  const hosts = new Map<string, HostStatus>();
  const replied = new Condition(js.runtime);
  let hasNoResponders = false;
  let subscriptionError: Error | undefined;
  const inbox = js.nats.subscribe(js.newInbox(), {
    callback: (error, message) => {
      if (error) subscriptionError = natsFailure(error, "ask the hosts");
      else if (message.data.length === 0) hasNoResponders = true;
      else {
        const host = message.json<HostStatus>();
        hosts.set(host.id, host);
      }
      replied.notifyAll();
    },
  });
  js.nats.publish(js.names.subject("status", caller), "", { reply: inbox.getSubject() });
  const isComplete = (): boolean =>
    hosts.size > 0 && [...hosts.values()].every(({ peers }) => peers.every((id) => hosts.has(id)));
  await replied.until(
    () => hasNoResponders || subscriptionError !== undefined || isComplete(),
    hostReplyTimeoutMs,
  );
  inbox.unsubscribe();
  if (subscriptionError) throw subscriptionError;
  return [...hosts.values()].sort((a, b) => a.startedAt - b.startedAt);
}
