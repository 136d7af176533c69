import {
  DiscardPolicy,
  RetentionPolicy,
  StorageType,
  type StreamConfig,
  type StreamInfo,
} from "@nats-io/jetstream";
import { nanos } from "@nats-io/transport-node";
import { hasCode, ignore, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import type { Deployment } from "../log/deployment.js";
import type { Group } from "../model/group.js";
import { apiCodeOf, identityKey, type JetStream, natsFailure } from "../nats/jetstream.js";
import { describeRefusal } from "../nats/refusals.js";
import type { StreamSubject, SubjectNames } from "../nats/subject-names.js";
import { partitionsOf } from "../routing/layout.js";

export type StreamSpec = Partial<StreamConfig> & { readonly name: string };

const leaseRetentionMs = limits.maxStalenessMs + 10_000;
const nameInUse = 10058;
const noRoom = 10047;
const tooManyStreams = 10027;
export const tooFewServers = 10005;
export const notClustered = 10074;
export const noTier = 10120;
/**
 * JetStream errors that a retry cannot fix: replicas without a cluster, overlapping subjects, a bad setting, or a
 * limit of the account or the server.
 */
const permanentErrorCodes = new Set([
  notClustered,
  noTier,
  noRoom,
  tooManyStreams,
  ...[10002, 10039, 10052, 10065, 10113, 10122],
]);

function spec({ stream, subject }: StreamSubject, rest: Partial<StreamConfig> = {}): StreamSpec {
  return { name: stream, subjects: [subject], ...rest };
}

/** Every stream of a deployment that has these groups. */
export function deploymentStreams(
  names: SubjectNames,
  deployment: Deployment,
  groups: readonly Pick<Group, "name" | "placement">[],
  queueBytes: number = limits.queueBytes,
): StreamSpec[] {
  return [
    ...rootStreams(names),
    ...sharedStreams(names, queueBytes),
    ...groups.flatMap((group) => groupStreams(names, deployment, group, queueBytes)),
  ];
}

/** Picks the stream of one kind of register from `specs`. */
export function registerStream(
  names: SubjectNames,
  specs: readonly StreamSpec[],
  kind: "meta" | "key",
): StreamSpec[] {
  return specs.filter(({ name }) => name === names.register(kind, "*").stream);
}

/** The streams for the deployment record and the keyring. */
export function rootStreams(names: SubjectNames): StreamSpec[] {
  return [names.register("meta", "*"), names.register("key", "*")].map((location) =>
    spec(location, { max_msgs_per_subject: 1 }),
  );
}

/** The streams that all groups share: the fence registers, the followers' leases and the intake. */
export function sharedStreams(names: SubjectNames, queueBytes: number): StreamSpec[] {
  return [
    spec(names.register("fence", ">"), { max_msgs_per_subject: 1 }),
    spec(names.lease(), { max_age: nanos(leaseRetentionMs), ...queueLimits(limits.leaseBytes) }),
    spec(names.intake(), queueLimits(queueBytes)),
  ];
}

/** A group's streams: one for each kind of snapshot, and a log and a queue for each of its regions. */
export function groupStreams(
  names: SubjectNames,
  { layout, regionTags }: Deployment,
  group: Pick<Group, "name" | "placement">,
  queueBytes: number,
): StreamSpec[] {
  const placementIn = (region: string): Partial<StreamConfig> => {
    const tag = Object.hasOwn(regionTags, region) ? regionTags[region] : undefined;
    return tag === undefined ? {} : { placement: { cluster: "", tags: [tag] } };
  };
  const partitions = partitionsOf(layout, group);
  const firstPartitions = partitions.filter(({ index }) => index === 0);
  const snapshotStreams = (["snap", "base"] as const).map((kind) =>
    spec(
      names.snapshots(kind, group.name, `${layout.number}.${group.name}.>`),
      placementIn(layout.homeRegion),
    ),
  );
  return snapshotStreams.concat(
    firstPartitions.flatMap(({ streamGroup, region }) => [
      spec(names.log({ streamGroup, name: `${streamGroup}.*` }), placementIn(region)),
      spec(names.queue({ streamGroup, name: `${streamGroup}.*` }), {
        // List each partition instead of using a wildcard. Otherwise the stream would accept commands for a
        // partition that does not exist, and nothing would ever read or remove them.
        subjects: partitions
          .filter((each) => each.streamGroup === streamGroup)
          .map((each) => names.queue(each).subject),
        ...placementIn(region),
        ...queueLimits(queueBytes),
      }),
    ]),
  );
}

/** A full queue rejects new commands instead of dropping old ones. It also rejects a message too large to be read. */
function queueLimits(queueBytes: number): Partial<StreamConfig> {
  return { max_bytes: queueBytes, max_msg_size: limits.messageBytes, discard: DiscardPolicy.New };
}

/** Creates the streams that are missing, and updates the replicas and placement of those that exist. */
export async function ensureStreams(
  js: JetStream,
  specs: readonly StreamSpec[],
  replicas: number,
): Promise<void> {
  const isClustered = await js.isClustered();
  // A single server refuses to create a replicated stream, but accepts any replica count in an update. So check
  // here.
  if (replicas > 1 && !isClustered) {
    throw new LatchlogError(
      "nats_refused",
      `${replicas} replicas need a NATS cluster, and this server is alone`,
    );
  }
  // A single server checks concurrent reservations against the same free space, and can then promise more than it
  // has. So create the streams that reserve space one after another.
  let reserved = Promise.resolve();
  const ensure = (wanted: StreamSpec): Promise<void> => {
    const attempt = (): Promise<void> =>
      js.retry(() => ensureStream(js, { ...wanted, num_replicas: replicas }));
    if (isClustered || wanted.max_bytes === undefined) return attempt();
    reserved = reserved.then(attempt);
    return reserved;
  };
  // Let every request end before failing, so that no stream appears after the caller has cleaned up.
  const results = await Promise.allSettled(specs.map(ensure));
  const errors = results.flatMap((result): unknown[] =>
    result.status === "rejected" ? [result.reason] : [],
  );
  if (errors.length > 0) throw errors.find(wasUnanswered) ?? errors[0];
}

/** Whether a request failed without an answer from NATS, so that it may still take effect. */
export function wasUnanswered(error: unknown): boolean {
  return hasCode(error, "unavailable") && apiCodeOf(error) === undefined;
}

/** Raises the size limit of those streams that have a lower one. It never lowers a limit, which would drop messages. */
export async function raiseSizeLimits(
  js: JetStream,
  streams: readonly string[],
  bytes: number,
): Promise<void> {
  for (const name of streams) {
    const { max_bytes } = (await js.info(name)).config;
    if (max_bytes <= 0 || max_bytes >= bytes) continue;
    await js.manager.streams.update(name, { max_bytes: bytes }).catch((cause: unknown) => {
      throw setUpFailure(js, cause, name);
    });
  }
}

/** Lists the names of the namespace's streams, including those that are offline. */
export async function listStreams(js: JetStream): Promise<string[]> {
  const found: string[] = [];
  try {
    for await (const name of js.manager.streams.names(js.names.subject(">"))) found.push(name);
  } catch (cause) {
    throw natsFailure(cause, "list the streams");
  }
  return found.filter((name) => name.startsWith(`${js.names.namespace}_`));
}

export function findStream(js: JetStream, name: string): Promise<StreamInfo | undefined> {
  return js.info(name).catch((error: unknown) => {
    if (hasCode(error, "stream_missing")) return undefined;
    throw error;
  });
}

export async function removeStream(js: JetStream, stream: string): Promise<void> {
  await js.manager.streams.delete(stream).catch((cause: unknown) => {
    const error = natsFailure(cause, `remove ${stream}`);
    if (error.code !== "stream_missing") throw error;
  });
}

export async function ensureStream(js: JetStream, wanted: StreamSpec): Promise<void> {
  const { name, num_replicas, placement } = wanted;
  const existing = await findStream(js, name);
  try {
    if (existing === undefined) {
      const metadata = { [identityKey]: js.runtime.randomUuid() };
      await js.manager.streams.add({
        storage: StorageType.File,
        retention: RetentionPolicy.Limits,
        metadata,
        ...wanted,
      });
      return;
    }
    // NATS cannot change a stream's replicas and its placement in one update.
    if (existing.config.num_replicas !== num_replicas)
      await js.manager.streams.update(name, { num_replicas });
    if (placement && placement.tags?.join() !== existing.config.placement?.tags?.join()) {
      await js.manager.streams.update(name, { placement });
    }
  } catch (cause) {
    const code = apiCodeOf(cause);
    // Another host has just created the stream.
    if (code === nameInUse) return;
    // NATS checks its limits before it checks the name. So if another host has just created the stream and reached
    // a limit, the error is about that limit.
    const isAtLimit = code === noRoom || code === tooManyStreams;
    if (isAtLimit && existing === undefined && (await js.info(name).catch(ignore))) return;
    throw setUpFailure(
      js,
      cause,
      code === tooFewServers ? `${name} with replicas set to ${num_replicas}` : name,
    );
  }
}

function setUpFailure(js: JetStream, cause: unknown, what: string): LatchlogError {
  const code = apiCodeOf(cause);
  // A cluster reports its servers' limits as a lack of suitable servers. One that is offline may still come back.
  const reason = code === tooFewServers ? messageOf(cause) : "";
  const lacksRoom =
    code === noRoom || (reason.includes("insufficient storage") && !reason.includes("offline"));
  if (!lacksRoom && (code === undefined || !permanentErrorCodes.has(code)))
    return js.refusals.note(natsFailure(cause, `set up ${what}`));
  const remedy = lacksRoom ? "; make room, or reserve less with --queue-bytes and --stream-bytes" : "";
  const problem = `NATS will not set up ${what}: ${describeRefusal(cause)}`;
  return new LatchlogError("nats_refused", `${problem}${remedy}`, { cause });
}
