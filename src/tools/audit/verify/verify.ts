import { hasCode, LatchlogError } from "../../../engine/base/errors.js";
import { readBlob } from "../../../engine/log/blobs.js";
import { type Commit, SignatureVerifier } from "../../../engine/log/commit.js";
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

/**
 * Verifies every commit and compaction snapshot. A failure in one partition does not stop the checks of the
 * others.
 */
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
      const { base } = openRange.checkpoints;
      // `readBlob` checks the compaction snapshot's digest when it reaches the end.
      for await (const _ of base ? readBlob(openRange.log, "base", base.state) : []);
    };
    reports.push(
      anchorCheck.report(range instanceof LogRange ? await checkRange(range).catch(asReportable) : range),
    );
  }
  const present = opened.map(({ name }) => name);
  return [...reports, ...findMissing(deployment.log, present, trust)];
}

/**
 * Yields a range's commits, and verifies every signature. The log reader verifies only one signature per
 * batch, which authenticates the earlier commits' contents but not their signatures.
 */
export async function* signedCommits(range: LogRange): AsyncGenerator<Commit> {
  const { log } = range;
  const signatures = new SignatureVerifier(log.deployment);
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

/**
 * Returns the deployment with `trusted` as its only public key. The stored list of keys is not proof, because
 * anyone who can rewrite the log in NATS can also rewrite that list.
 */
export function withKey(deployment: Deployment, trusted: string | undefined): Deployment {
  if (trusted === undefined) return deployment;
  const kept = Object.entries(deployment.publicKeys).filter(([, x]) => x === trusted);
  if (kept.length > 0) return { ...deployment, publicKeys: Object.fromEntries(kept) };
  const reason = "it is another deployment, or its log and key were both replaced";
  throw new LatchlogError("wrong_public_key", `this deployment does not sign with the key given: ${reason}`);
}

/**
 * Returns an error about the log's contents, so that it goes in the report. Rethrows any other error, which
 * ends the verification.
 */
function asReportable(error: unknown): LatchlogError {
  if (error instanceof LatchlogError && !hasCode(error, "unavailable") && !hasCode(error, "closed"))
    return error;
  throw error;
}
