import {
  DiscardPolicy,
  RetentionPolicy,
  StorageType,
  StoreCompression,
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
import { isOlderThan } from "../nats/server-version.js";
import type { StreamSubject, SubjectNames } from "../nats/subject-names.js";
import { type Partition, partitionsOf } from "../routing/layout.js";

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
  js: JetStream,
  deployment: Deployment,
  groups: readonly Pick<Group, "name" | "placement">[],
  queueBytes: number = deployment.layout.compact ? limits.compactQueueBytes : limits.queueBytes,
): StreamSpec[] {
  const { names } = js;
  return [
    ...rootStreams(names),
    spec(names.register("fence", ">"), { max_msgs_per_subject: 1 }),
    spec(names.lease(), { max_age: nanos(leaseRetentionMs), ...queueLimits(limits.leaseBytes) }),
    spec(names.intake(), queueLimits(queueBytes)),
    ...mergeSubjects(
      groups
        .flatMap((group) => partitionsOf(deployment.layout, group))
        .flatMap((partition) => partitionStreams(js, deployment, partition, queueBytes)),
    ),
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

/** The streams of a partition's log, queue and snapshots. Other partitions may have the same streams. */
function partitionStreams(
  js: JetStream,
  { layout, regionTags, replicas }: Deployment,
  partition: Partition,
  queueBytes: number,
): StreamSpec[] {
  const { names } = js;
  const { group, region, streams } = partition;
  const placementIn = (region: string): Partial<StreamConfig> => {
    const tag = Object.hasOwn(regionTags, region) ? regionTags[region] : undefined;
    return tag === undefined ? {} : { placement: { cluster: "", tags: [tag] } };
  };
  const number = String(layout.number);
  // A shared stream takes any group's snapshots, so it does not have to change when a group is added.
  const snapshotPath = layout.compact ? [number, ">"] : [number, group, ">"];
  return [
    ...(["snap", "base"] as const).map((kind) =>
      spec(
        { stream: names.stream(streams[kind]), subject: names.subject(kind, ...snapshotPath) },
        placementIn(layout.homeRegion),
      ),
    ),
    spec(
      { stream: names.stream(streams.log), subject: names.subject("log", number, group, region, "*") },
      { ...placementIn(region), compression: logCompression(js, replicas) },
    ),
    // A queue stream takes only the subjects that its partitions read. Nothing would ever remove a command for a
    // partition that does not exist.
    spec(names.queue(partition), {
      ...placementIn(region),
      ...queueLimits(queueBytes),
    }),
  ];
}

/** Combines the specifications that name the same stream. */
function mergeSubjects(specs: readonly StreamSpec[]): StreamSpec[] {
  const merged = new Map<string, StreamSpec>();
  for (const each of specs) {
    const subjects = new Set([...(merged.get(each.name)?.subjects ?? []), ...(each.subjects ?? [])]);
    merged.set(each.name, { ...each, subjects: [...subjects] });
  }
  return [...merged.values()];
}

/**
 * NATS compresses each block of a log once the block is full. Before 2.14.5, it can corrupt a compressed block when
 * it compacts a stream, which a replica does to catch up with a trimmed log. Latchlog's own trimming names a subject,
 * so NATS does not compact for it, and a single copy is safe on any version.
 */
function logCompression({ nats }: JetStream, replicas: number): StoreCompression {
  const isSafe = replicas === 1 || !isOlderThan(nats.info?.version ?? "0", "2.14.5");
  return isSafe ? StoreCompression.S2 : StoreCompression.None;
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

/** Raises a stream's size limit if it has a lower one. It never lowers a limit, which would drop messages. */
export async function raiseSizeLimit(js: JetStream, name: string, bytes: number): Promise<void> {
  const { max_bytes } = (await js.info(name)).config;
  if (max_bytes <= 0 || max_bytes >= bytes) return;
  await js.manager.streams.update(name, { max_bytes: bytes }).catch((cause: unknown) => {
    throw setUpFailure(js, cause, name);
  });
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
  const { name, num_replicas, placement, compression } = wanted;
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
      await js.manager.streams.update(name, { num_replicas, ...(compression && { compression }) });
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
