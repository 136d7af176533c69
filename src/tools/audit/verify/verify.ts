import { hasCode, LatchlogError } from "../../../engine/base/errors.js";
import { readBlob } from "../../../engine/log/blobs.js";
import { type Commit, Signatures } from "../../../engine/log/commit.js";
import type { Deployment } from "../../../engine/log/deployment.js";
import type { Connection } from "../../../engine/protocol/connection.js";
import { LogRange, logsOf, type OnProgress } from "../read/log-range.js";
import {
  AnchorCheck,
  assertSameLog,
  findMissing,
  type PartitionReport,
  type Trust,
  trustedKey,
} from "./anchor-check.js";

/** Checks every commit and base of every partition. A fault ends the check of its own partition alone. */
export async function verifyLog(
  connection: Connection,
  trust: Trust,
  onProgress: OnProgress,
): Promise<PartitionReport[]> {
  const deployment = withKey(connection.deployment, trustedKey(trust));
  assertSameLog(deployment, trust);
  const logs = logsOf(connection.js, deployment);
  const opened = await Promise.all(
    logs.map(async (log) => ({
      name: log.partition.name,
      range: await LogRange.open(log).catch(asReportable),
    })),
  );
  const total = opened.reduce(
    (sum, { range }) => sum + (range instanceof LogRange ? range.commitCount : 0),
    0,
  );
  const reports: PartitionReport[] = [];
  let done = 0;
  for (const { name, range } of opened) {
    const anchorCheck = new AnchorCheck(deployment.log, name, trust);
    const checkRange = async (openRange: LogRange): Promise<undefined> => {
      anchorCheck.begin(openRange.start);
      for await (const commit of signedCommits(openRange)) {
        anchorCheck.check(commit);
        onProgress(Math.min(++done, total), total);
      }
      anchorCheck.end();
      const { base } = openRange.marks;
      // Reading a base to its end compares it with its digest.
      for await (const _ of base ? readBlob(openRange.log, "base", base.state) : []);
    };
    reports.push(
      anchorCheck.report(range instanceof LogRange ? await checkRange(range).catch(asReportable) : range),
    );
  }
  const present = opened.map(({ name }) => name);
  return [...reports, ...findMissing(deployment.log, present, trust)];
}

/** A reader checks one signature a batch, which vouches for the commits before it but not for their signatures. */
export async function* signedCommits(range: LogRange): AsyncGenerator<Commit> {
  const { log } = range;
  const signatures = new Signatures(log.deployment);
  for await (const commit of range.commits()) {
    if (!signatures.verify(commit)) {
      throw new LatchlogError(
        "log_damaged",
        `no key of this deployment signed ${log.positionOf(commit.counter)}`,
      );
    }
    yield commit;
  }
}

/** The deployment as it is if only `trusted` may sign. Its own list is in NATS, beside what it vouches for. */
export function withKey(deployment: Deployment, trusted: string | undefined): Deployment {
  if (trusted === undefined) return deployment;
  const kept = Object.entries(deployment.publicKeys).filter(([, x]) => x === trusted);
  if (kept.length > 0) return { ...deployment, publicKeys: Object.fromEntries(kept) };
  const reason = "it is another deployment, or its log and key were both replaced";
  throw new LatchlogError("wrong_public_key", `this deployment does not sign with the key given: ${reason}`);
}

/** An error about what was read is a finding. One about reaching it ends the verification. */
function asReportable(error: unknown): LatchlogError {
  if (error instanceof LatchlogError && !hasCode(error, "unavailable") && !hasCode(error, "closed"))
    return error;
  throw error;
}
