// Tells lost data from a first start. Empty streams in the place of lost ones would forget revocations, and
// accept one-time values again.
import { isDeepStrictEqual } from "node:util";
import { hasCode, LatchlogError } from "../base/errors.js";
import type { Group } from "../model/group.js";
import type { JetStream } from "../nats/jetstream.js";
import { partitionsOf } from "../routing/layout.js";
import { type Deployment, findDeployment, readDeployment, writeDeployment } from "./deployment.js";
import type { PartitionLog } from "./partition-log.js";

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
