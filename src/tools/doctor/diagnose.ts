import { statfs } from "node:fs/promises";
import type { StreamInfo } from "@nats-io/jetstream";
import type { ServerInfo } from "@nats-io/transport-node";
import { hasCode, messageOf } from "../../engine/base/errors.js";
import { allPartitions, type Deployment, findDeployment } from "../../engine/log/deployment.js";
import { measureClockOffset } from "../../engine/nats/clock-offset.js";
import { type JetStream, natsFailure } from "../../engine/nats/jetstream.js";
import {
  checkClock,
  checkDisk,
  checkFsync,
  checkLimits,
  checkReplicas,
  checkServer,
  checkVersion,
  type Warning,
} from "./checks.js";
import { readServerReport } from "./monitoring-port.js";

export interface DoctorOptions {
  readonly monitorUrls?: readonly URL[] | undefined;
  /** The data folder, if NATS is the embedded server. That server always syncs, and its disk is on this machine. */
  readonly embeddedIn?: string | undefined;
}

/**
 * Looks for conditions of NATS that put a deployment at risk. It only reads, and also works before a deployment
 * exists. Whatever it cannot read becomes a warning too, so that no warning means that every check has passed.
 */
export async function diagnose(
  js: JetStream,
  { monitorUrls = [], embeddedIn }: DoctorOptions,
): Promise<Warning[]> {
  const unreadable = new Map<string, Warning>();
  const skip =
    (check: Warning["check"], about: string) =>
    (error: unknown): undefined => {
      const remedy = hasCode(error, "forbidden") ? "; run this as the hosts' NATS user" : "";
      unreadable.set(about, {
        check,
        about,
        message: `cannot check ${about} (${messageOf(error)})${remedy}`,
      });
    };

  const deployment = (await findDeployment(js))?.deployment;
  if (deployment === undefined)
    skip("health", "the replicas and the clock")(`the namespace "${js.names.namespace}" has no deployment`);
  // Measure the clock first, so that the other requests do not delay its answer.
  const clock = deployment && (await measureClockOffset(js));
  const streamNames = deployment ? streamsOf(js, deployment) : [];
  const [streams, reports, account, disk] = await Promise.all([
    allDefined(streamNames.map((name) => js.info(name).catch(skip("limits", "every stream's limits")))),
    allDefined(monitorUrls.map((url) => readServerReport(url).catch(skip("health", url.origin)))),
    js.manager
      .getAccountInfo()
      .catch((cause: unknown) => skip("limits", "the account's limits")(natsFailure(cause, "read them"))),
    embeddedIn === undefined ? undefined : statfs(embeddedIn),
  ]);

  const greeting: Partial<ServerInfo> & { readonly domain?: string } = js.nats.info ?? {};
  const { server_name: connectedName = "", version, domain, cluster } = greeting;
  // A leaf node that only passes requests on to a domain stores nothing, so its settings do not matter.
  const isConnectedToStore = js.domain === undefined || js.domain === domain;
  const holders = new Set(streams.flatMap(serversOf));
  if (holders.size === 0 && isConnectedToStore) holders.add(connectedName);
  const unchecked = [...holders].filter((name) => !reports.some(({ server_name }) => server_name === name));
  if (holders.size === 0 && reports.length === 0) unchecked.push(`the domain ${js.domain}`);
  const versions = new Set(reports.map((report) => report.version));
  if (isConnectedToStore && version !== undefined) versions.add(version);
  if (versions.size === 0) skip("version", "the version of NATS")("this is a leaf node; give --monitor-urls");
  // A lone leaf node reports a cluster too, which has the node's own name.
  const isClustered =
    streams.some((info) => (info.cluster?.name ?? info.cluster?.leader) !== info.cluster?.leader) ||
    (isConnectedToStore && (cluster ?? connectedName) !== connectedName);

  return [
    ...(embeddedIn !== undefined && disk
      ? checkDisk(embeddedIn, disk.bavail * disk.bsize)
      : checkFsync(reports, unchecked.sort())),
    ...checkReplicas(streams, isClustered),
    ...[...versions].flatMap((each) => checkVersion(each, isClustered)),
    ...reports.flatMap(checkServer),
    ...checkLimits(account, streams),
    ...(clock ? checkClock(clock) : []),
    ...unreadable.values(),
  ];
}

/** The names come from the deployment's record, because a caller may lack the permission to list streams. */
function streamsOf({ names }: JetStream, deployment: Deployment): string[] {
  const locations = [
    ...(["meta", "key", "fence"] as const).map((kind) => names.register(kind, "*")),
    names.lease(),
    names.intake(),
  ];
  const ofPartitions = allPartitions(deployment).flatMap(({ streams }) => Object.values(streams));
  return [
    ...new Set([...locations.map(({ stream }) => stream), ...ofPartitions.map((name) => names.stream(name))]),
  ];
}

function serversOf({ cluster }: StreamInfo): string[] {
  return [cluster?.leader, ...(cluster?.replicas ?? []).map(({ name }) => name)].flatMap(
    (name) => name || [],
  );
}

async function allDefined<T>(promises: readonly Promise<T | undefined>[]): Promise<T[]> {
  return (await Promise.all(promises)).filter((each) => each !== undefined);
}
