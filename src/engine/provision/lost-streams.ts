// These checks stop a host from creating empty streams in place of lost ones. With empty streams, it would forget
// revocations and accept one-time values a second time.

import { LatchlogError } from "../base/errors.js";
import type { Deployment } from "../log/deployment.js";
import { PartitionLog } from "../log/partition-log.js";
import type { Group } from "../model/group.js";
import type { JetStream } from "../nats/jetstream.js";
import { partitionsOf } from "../routing/layout.js";
import { readFounders } from "./founding.js";
import { findStream, listStreams } from "./streams.js";

const maxStreamsNamed = 3;

export function dataLost(problem: string): LatchlogError {
  const remedy = "bring the lost storage back, or restore a backup with `latchlog restore`";
  return new LatchlogError("data_lost", `${problem}; ${remedy}`);
}

/**
 * Looks for evidence that a namespace without a deployment record once had a deployment, and describes it.
 *
 * A first start creates the meta stream, lists itself there as a founder, creates the key stream, adds the keys, and
 * writes the record. Only then does it create the other streams.
 * What it leaves behind if it crashes before writing the record does not count as evidence.
 *
 * If there is evidence, the caller must look for the record again, because another host may just have written it.
 */
export async function findDeploymentEvidence(js: JetStream): Promise<string | undefined> {
  const [meta, key] = [js.names.register("meta", "*").stream, js.names.register("key", "*").stream];
  // Check for keys before listing the streams. If another host is adding keys, its meta stream is then in the list.
  const hasKeys = (await lastSeq(js, key)) > 0;
  const streams = await listStreams(js);
  const others = streams.filter((name) => name !== meta && name !== key);
  if (others.length > 0) return `its other streams exist (${summarise(others)})`;
  if (!streams.includes(meta)) return hasKeys ? `its keyring, ${key}, exists` : undefined;
  const writtenUpTo = await lastSeq(js, meta);
  return writtenUpTo > (await readFounders(js)).seq ? `${meta} once held one` : undefined;
}

async function lastSeq(js: JetStream, stream: string): Promise<number> {
  return (await findStream(js, stream))?.state.last_seq ?? 0;
}

/**
 * Throws `data_lost` if a stream that these groups need is missing. A missing command queue is not fatal: the host
 * recreates it, although its commands are lost. Resolves to the names of those queues.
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
  // A record from an older release has no `writtenGroups`, so assume that all its groups have commits.
  const { writtenGroups = Object.keys(deployment.groups) } = deployment;
  if (writtenGroups.length > 0) {
    needed.push(names.register("fence", "*").stream);
    queues.push(names.intake().stream);
  }
  for (const group of groups.filter(({ name }) => writtenGroups.includes(name))) {
    for (const partition of partitionsOf(deployment.layout, group)) {
      const base = names.snapshots("base", partition).stream;
      const log = new PartitionLog(js, deployment, partition);
      needed.push(log.location.stream);
      queues.push(names.queue(partition).stream);
      // The stream of compaction snapshots is needed only if the last commit refers to one.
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

function summarise(streams: readonly string[]): string {
  const more = streams.length - maxStreamsNamed;
  return `${streams.slice(0, maxStreamsNamed).join(", ")}${more > 0 ? ` and ${more} more` : ""}`;
}
