import { DiscardPolicy, RetentionPolicy, StorageType, type StreamConfig } from "@nats-io/jetstream";
import { nanos } from "@nats-io/transport-node";
import { hasCode, ignore, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import type { Deployment } from "../log/deployment.js";
import type { Group } from "../model/group.js";
import { apiCodeOf, identityKey, type JetStream, natsFailure } from "../nats/jetstream.js";
import type { StreamSubject, SubjectNames } from "../nats/subject-names.js";
import { partitionsOf } from "../routing/layout.js";

export type StreamSpec = Partial<StreamConfig> & { readonly name: string };

const leaseRetentionMs = limits.maxStalenessMs + 10_000;
const nameInUse = 10058;
const noRoom = 10047;
export const tooFewServers = 10005;
export const notClustered = 10074;
/**
 * JetStream errors that a retry cannot fix: replicas without a cluster, overlapping subjects, no space or a bad
 * limit.
 */
const permanentErrorCodes = new Set([notClustered, 10065, noRoom, 10027, 10052, 10113, 10039]);

function spec({ stream, subject }: StreamSubject, rest: Partial<StreamConfig> = {}): StreamSpec {
  return { name: stream, subjects: [subject], ...rest };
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
  // A single server refuses to create a replicated stream, but accepts any replica count in an update. So check
  // here.
  if (replicas > 1 && !(await js.isClustered())) {
    throw new LatchlogError(
      "nats_refused",
      `${replicas} replicas need a NATS cluster, and this server is alone`,
    );
  }
  await Promise.all(
    specs.map((wanted) => js.retry(() => ensureStream(js, { ...wanted, num_replicas: replicas }))),
  );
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

export async function removeStream(js: JetStream, stream: string): Promise<void> {
  await js.manager.streams.delete(stream).catch((cause: unknown) => {
    const error = natsFailure(cause, `remove ${stream}`);
    if (error.code !== "stream_missing") throw error;
  });
}

export async function ensureStream(js: JetStream, wanted: StreamSpec): Promise<void> {
  const { name, num_replicas, placement } = wanted;
  const existing = await js.info(name).catch((error: unknown) => {
    if (hasCode(error, "stream_missing")) return undefined;
    throw error;
  });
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
    // NATS checks for space before it checks the name. So if another host has just created the stream and used up
    // the space, the error is `noRoom` instead of `nameInUse`.
    if (code === noRoom && existing === undefined && (await js.info(name).catch(ignore))) return;
    if (code === tooFewServers)
      throw natsFailure(cause, `set up ${name} with replicas set to ${num_replicas}`);
    if (code === undefined || !permanentErrorCodes.has(code)) throw natsFailure(cause, `set up ${name}`);
    throw new LatchlogError("nats_refused", `NATS will not set up ${name}: ${messageOf(cause)}`, { cause });
  }
}
