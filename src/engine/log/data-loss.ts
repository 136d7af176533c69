// Distinguishes a log that has lost all its commits from a log that never had any. A host that served such a log as
// new would forget revocations and accept one-time values a second time.
import { isDeepStrictEqual } from "node:util";
import { hasCode, LatchlogError } from "../base/errors.js";
import type { Group } from "../model/group.js";
import type { JetStream } from "../nats/jetstream.js";
import { partitionsOf } from "../routing/layout.js";
import { type Deployment, findDeployment, readDeployment, writeDeployment } from "./deployment.js";
import type { PartitionLog } from "./partition-log.js";

/**
 * Adds a group to `writtenGroups` in the deployment record once each of its partitions has a commit.
 *
 * A clustered NATS server that has lost its disk recreates its streams empty. If that server held both a log and
 * the fence register, this list is the only evidence of the loss.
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

/** Call this when a log is found empty. Throws `log_truncated` if the deployment record says that it had commits. */
export async function assertNeverWritten({
  js,
  deployment,
  partition,
  location,
}: PartitionLog): Promise<void> {
  const { log, writtenGroups } = await readDeployment(js);
  if (log !== deployment.log || !writtenGroups?.includes(partition.group)) return;
  // Look again, because the first commit may have been written since the caller found the log empty.
  if ((await js.last(location)) !== undefined) return;
  const problem = `the log of ${partition.name} is empty, but once had commits`;
  throw new LatchlogError("log_truncated", `${problem}; restore it from a backup`);
}
