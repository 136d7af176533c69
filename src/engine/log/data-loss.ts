// Tells lost data from a first start. Empty streams in the place of lost ones would forget revocations, and
// accept one-time values again.
import { isDeepStrictEqual } from "node:util";
import { hasCode, LatchlogError } from "../base/errors.js";
import type { Group } from "../model/group.js";
import type { JetStream } from "../nats/jetstream.js";
import { listStreams } from "../provision/streams.js";
import { partitionsOf } from "../routing/layout.js";
import { type Deployment, findDeployment, readDeployment, writeDeployment } from "./deployment.js";
import { PartitionLog } from "./partition-log.js";

const maxStreamsNamed = 3;

export function dataLost(problem: string): LatchlogError {
  const remedy = "bring the lost storage back, or restore a backup with `latchlog restore`";
  return new LatchlogError("data_lost", `${problem}; ${remedy}`);
}

/**
 * Says what shows that a namespace with no record has had a deployment. A first start makes the meta and key
 * streams, adds keys, writes the record, and only then makes other streams. So whatever it leaves when it
 * crashes before the record is no trace. Look for the record again afterwards: another host may have written it.
 */
export async function findDeploymentEvidence(js: JetStream): Promise<string | undefined> {
  const [meta, key] = [js.names.register("meta", "*").stream, js.names.register("key", "*").stream];
  // Before the list is read, so that a host that is adding keys has its meta stream in the list.
  const hasKeys = await wasWritten(js, key);
  const streams = await listStreams(js);
  const others = streams.filter((name) => name !== meta && name !== key);
  if (others.length > 0) return `its other streams exist (${summarise(others)})`;
  if (!streams.includes(meta)) return hasKeys ? `its keyring, ${key}, exists` : undefined;
  return (await wasWritten(js, meta)) ? `${meta} once held one` : undefined;
}

async function wasWritten(js: JetStream, stream: string): Promise<boolean> {
  try {
    return (await js.info(stream)).state.last_seq > 0;
  } catch (error) {
    if (hasCode(error, "stream_missing")) return false;
    throw error;
  }
}

/**
 * Throws if a deployment lacks a stream that these groups cannot do without. It resolves to the missing
 * command queues, which a host makes again although the commands in them are lost.
 */
export async function checkStreams(
  js: JetStream,
  deployment: Deployment,
  groups: readonly Group[],
): Promise<string[]> {
  const { names } = js;
  const needed = [names.register("key", "*").stream];
  const queues: string[] = [];
  const existing = new Set(await listStreams(js));
  // A record without the list is older than it, and any of its groups may have commits.
  const { writtenGroups = Object.keys(deployment.groups) } = deployment;
  if (writtenGroups.length > 0) {
    needed.push(names.register("fence", "*").stream);
    queues.push(names.intake().stream);
  }
  for (const group of groups.filter(({ name }) => writtenGroups.includes(name))) {
    const base = names.snapshots("base", group.name, "*").stream;
    for (const partition of partitionsOf(deployment.layout, group)) {
      const log = new PartitionLog(js, deployment, partition);
      needed.push(log.location.stream);
      queues.push(names.queue(partition).stream);
      // The base stream holds nothing that matters until the log is trimmed.
      if (existing.has(base) || !existing.has(log.location.stream)) continue;
      if ((await log.last())?.marks.base) needed.push(base);
    }
  }
  const missing = (streams: string[]): string[] =>
    [...new Set(streams)].filter((name) => !existing.has(name));
  const lost = missing(needed);
  if (lost.length === 0) return missing(queues);
  throw dataLost(`the deployment in the namespace "${names.namespace}" has lost ${summarise(lost)}`);
}

/**
 * Lists in the record each group whose partitions all have a commit. A clustered server that has lost its
 * disk makes its streams again, empty. If it held a log and the fence, only this list shows the loss.
 */
export async function recordWrittenGroups(js: JetStream, logId: string): Promise<void> {
  for (;;) {
    const stored = await findDeployment(js);
    if (stored?.deployment.log !== logId) return;
    const { deployment, seq } = stored;
    const writtenGroups = [...(deployment.writtenGroups ?? [])];
    for (const [name, placement] of Object.entries(deployment.groups)) {
      if (!writtenGroups.includes(name) && (await hasCommits(js, deployment, { name, placement })))
        writtenGroups.push(name);
    }
    if (isDeepStrictEqual(writtenGroups, deployment.writtenGroups)) return;
    try {
      return void (await writeDeployment(js, { ...deployment, writtenGroups }, seq));
    } catch (error) {
      if (!hasCode(error, "fenced")) throw error;
    }
  }
}

async function hasCommits(
  js: JetStream,
  { layout }: Deployment,
  group: Pick<Group, "name" | "placement">,
): Promise<boolean> {
  try {
    const lastCommits = await Promise.all(
      partitionsOf(layout, group).map((each) => js.last(js.names.log(each))),
    );
    return lastCommits.every((last) => last !== undefined);
  } catch (error) {
    // An operator may delete the streams of a group that no host serves any more.
    if (hasCode(error, "stream_missing")) return false;
    throw error;
  }
}

/** For a log that was found empty: throws if the record says that it has had commits. */
export async function assertNeverWritten({
  js,
  deployment,
  partition,
  location,
}: PartitionLog): Promise<void> {
  const { log, writtenGroups } = await readDeployment(js);
  if (log !== deployment.log || !writtenGroups?.includes(partition.group)) return;
  // Its first commit may have been written since it was found empty.
  if ((await js.last(location)) !== undefined) return;
  const problem = `the log of ${partition.name} is empty, but once had commits`;
  throw new LatchlogError("log_truncated", `${problem}; restore it from a backup`);
}

function summarise(streams: readonly string[]): string {
  const more = streams.length - maxStreamsNamed;
  return `${streams.slice(0, maxStreamsNamed).join(", ")}${more > 0 ? ` and ${more} more` : ""}`;
}
