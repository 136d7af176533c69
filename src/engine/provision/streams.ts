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
/** Refusals that waiting cannot mend: replicas without a cluster, overlapping subjects, no room, a bad limit. */
const permanentErrorCodes = new Set([notClustered, 10065, noRoom, 10027, 10052, 10113, 10039]);

function spec({ stream, subject }: StreamSubject, rest: Partial<StreamConfig> = {}): StreamSpec {
  return { name: stream, subjects: [subject], ...rest };
}

/** The deployment's record and its keyring. */
export function rootStreams(names: SubjectNames): StreamSpec[] {
  return [names.register("meta", "*"), names.register("key", "*")].map((location) =>
    spec(location, { max_msgs_per_subject: 1 }),
  );
}

export function sharedStreams(names: SubjectNames, queueBytes: number): StreamSpec[] {
  return [
    spec(names.register("fence", ">"), { max_msgs_per_subject: 1 }),
    spec(names.lease(), { max_age: nanos(leaseRetentionMs), ...queueLimits(limits.leaseBytes) }),
    spec(names.intake(), queueLimits(queueBytes)),
  ];
}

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
        // No wildcard: what was sent to a partition that does not exist would never be read or trimmed.
        subjects: partitions
          .filter((each) => each.streamGroup === streamGroup)
          .map((each) => names.queue(each).subject),
        ...placementIn(region),
        ...queueLimits(queueBytes),
      }),
    ]),
  );
}

/** A full queue refuses new commands, and never drops old ones. Nor does it take one too large to pull. */
function queueLimits(queueBytes: number): Partial<StreamConfig> {
  return { max_bytes: queueBytes, max_msg_size: limits.messageBytes, discard: DiscardPolicy.New };
}

/** Makes the streams that are missing, and brings the replicas and placement of the others into line. */
export async function ensureStreams(
  js: JetStream,
  specs: readonly StreamSpec[],
  replicas: number,
): Promise<void> {
  // A lone server refuses to make such a stream, but lets an existing one claim any number of replicas.
  if (replicas > 1 && js.nats.info?.cluster === undefined) {
    throw new LatchlogError(
      "nats_refused",
      `${replicas} replicas need a NATS cluster, and this server is alone`,
    );
  }
  await Promise.all(
    specs.map((wanted) => js.retry(() => ensureStream(js, { ...wanted, num_replicas: replicas }))),
  );
}

/** The names of the namespace's streams, those that are offline included. */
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
    // NATS will not scale and move a stream in one update.
    if (existing.config.num_replicas !== num_replicas)
      await js.manager.streams.update(name, { num_replicas });
    if (placement && placement.tags?.join() !== existing.config.placement?.tags?.join()) {
      await js.manager.streams.update(name, { placement });
    }
  } catch (cause) {
    const code = apiCodeOf(cause);
    // Another host has just made it.
    if (code === nameInUse) return;
    // NATS looks for room before it looks at the name, and the other host's stream has taken that room.
    if (code === noRoom && existing === undefined && (await js.info(name).catch(ignore))) return;
    if (code === tooFewServers)
      throw natsFailure(cause, `set up ${name} with replicas set to ${num_replicas}`);
    if (code === undefined || !permanentErrorCodes.has(code)) throw natsFailure(cause, `set up ${name}`);
    throw new LatchlogError("nats_refused", `NATS will not set up ${name}: ${messageOf(cause)}`, { cause });
  }
}
