import { open } from "node:fs/promises";
import { z } from "zod";
import { hasCode, LatchlogError, messageOf } from "../../../engine/base/errors.js";
import {
  type ArchiveKind,
  ArchiveReader,
  ArchiveWriter,
  asMessage,
  damaged,
} from "../../../engine/disk/archive.js";
import { type AtomicFile, fileFailure } from "../../../engine/disk/atomic-file.js";
import type { ProgressOptions } from "../../../engine/keyring/rewrap.js";
import { Chain } from "../../../engine/log/chain.js";
import { origin } from "../../../engine/log/commit.js";
import { readDeployment } from "../../../engine/log/deployment.js";
import type { Connection } from "../../../engine/protocol/connection.js";
import { fileKindHint } from "../../file-kind.js";
import { requestAnchor } from "../read/audit-client.js";
import { isLogIntegrityError, LogRange, logsOf, type OnProgress } from "../read/log-range.js";
import { type Anchor, checkAnchor } from "./anchor.js";
import {
  AnchorCheck,
  assertSameLog,
  findMissing,
  type PartitionReport,
  type Trust,
  trustedKey,
} from "./anchor-check.js";
import { signedCommits, withKey } from "./verify.js";

/*
 * An archive holds an anchor, followed by each partition's commits, byte for byte, from its compaction
 * snapshot to its head. The anchor makes it detectable if someone truncates or removes a partition.
 */
const labelSchema = z.discriminatedUnion("kind", [
  z.strictObject({ kind: z.literal("anchor"), anchor: z.unknown() }),
  z.strictObject({ kind: z.literal("commit"), signature: z.string() }),
]);
type Label = z.infer<typeof labelSchema>;
type Frames = AsyncGenerator<Label & { readonly data: Buffer }>;

const kind: ArchiveKind<Label> = {
  name: "audit archive",
  label: labelSchema,
  code: "not_an_archive",
  advice: (start) => `${fileKindHint(start)}; \`latchlog audit export --format archive\` writes an archive`,
};

export async function writeArchive(
  connection: Connection,
  file: AtomicFile,
  { onProgress, signal }: ProgressOptions,
): Promise<{ commits: number; entries: number }> {
  const anchor = await requestAnchor(connection);
  // Read the deployment record after taking the anchor, so that it includes every group in the anchor.
  const logs = logsOf(connection.js, withKey(await readDeployment(connection.js), anchor.key.x));
  const archive = await ArchiveWriter.begin(file, kind);
  await archive.add({ kind: "anchor", anchor });
  const total = anchor.partitions.reduce((sum, { base, head }) => sum + head.counter - base.counter, 0);
  let [commits, entries] = [0, 0];
  for (const { name, base, head } of anchor.partitions) {
    const log = logs.find(({ partition }) => partition.name === name);
    const range = log && (await LogRange.open(log));
    if (range?.start.counter !== base.counter) {
      throw new LatchlogError("log_trimmed", `${name} was trimmed during the export; run it again`);
    }
    const anchorCheck = new AnchorCheck(anchor.log, name, { anchors: [anchor] });
    anchorCheck.begin(base);
    for await (const commit of signedCommits(range)) {
      if (commit.counter > head.counter) break;
      anchorCheck.check(commit);
      await archive.add({ kind: "commit", signature: commit.signature }, commit.data);
      entries += commit.entries.length;
      onProgress?.(++commits, total);
      signal?.throwIfAborted();
    }
    anchorCheck.end();
  }
  await archive.end();
  return { commits, entries };
}

/** Verifies an archive offline, against a trusted key. It stops at the first partition that fails. */
export async function verifyArchive(
  path: string,
  trust: Trust,
  onProgress: OnProgress,
): Promise<{ anchor: Anchor; findings: PartitionReport[] }> {
  const file = await open(path, "r").catch((error: unknown) => {
    throw fileFailure(error, `read ${path}`);
  });
  let archive: ArchiveReader<Label> | undefined;
  try {
    const reader = new ArchiveReader(kind, path, file, (await file.stat()).size);
    archive = reader;
    const frames = reader.frames();
    const first = await frames.next();
    // Ask for a key only now, so that a file of the wrong kind is reported first.
    const key = trustedKey(trust);
    if (key === undefined) {
      const problem =
        "an archive's own key proves nothing, since whoever can change the file can change that";
      throw new LatchlogError("invalid_option", `${problem}; give --public-key or --anchor`);
    }
    if (first.done || first.value.kind !== "anchor") throw damaged("it does not begin with an anchor");
    if (first.value.data.length > 0) throw damaged("text that nobody signed follows its anchor");
    const anchor = checkAnchor(first.value.anchor, "its anchor");
    if (anchor.key.x !== key)
      throw new LatchlogError("wrong_public_key", `${path} is signed with another key`);
    assertSameLog(anchor, trust);
    const reports = await checkFrames(frames, anchor, trust, () =>
      onProgress(reader.bytes, reader.totalBytes),
    );
    return { anchor, findings: reports };
  } catch (cause) {
    if (!hasCode(cause, "damaged") && !hasCode(cause, "invalid_anchor"))
      throw fileFailure(cause, `read ${path}`);
    const problem = `${path} is damaged near byte ${archive?.bytes}: ${messageOf(cause)}`;
    throw new LatchlogError("archive_damaged", problem, { cause });
  } finally {
    await file.close();
  }
}

async function checkFrames(
  frames: Frames,
  anchor: Anchor,
  trust: Trust,
  onFrame: () => void,
): Promise<PartitionReport[]> {
  const { log, ancestors, key, takenAt, partitions } = anchor;
  const identity = { log, ancestors, publicKeys: { [key.id]: key.x } };
  const anchors = [anchor, ...(trust.anchors ?? [])];
  // Never use a time later than the verifier's clock. Someone with the signing key could postdate an archive
  // to make removed commits look expired.
  const now = Math.min(takenAt, trust.now ?? Date.now());
  const reports: PartitionReport[] = [];
  for (const { name, base, head } of partitions) {
    const anchorCheck = new AnchorCheck(log, name, { anchors, now });
    const chain = new Chain(identity, name, { ...origin, ...base, seq: 1 });
    try {
      anchorCheck.begin(base);
      while (anchorCheck.head.counter < head.counter) {
        const { done, value: frame } = await frames.next();
        if (done) break;
        if (frame.kind !== "commit") throw damaged("a frame is out of place");
        const [commit] = chain.extend([asMessage(frame.signature, frame.data)]);
        if (commit === undefined) throw chain.error;
        anchorCheck.check(commit);
        onFrame();
      }
      anchorCheck.end();
      reports.push(anchorCheck.report());
    } catch (error) {
      if (!isLogIntegrityError(error)) throw error;
      error.message = error.message.replace(" (stream sequence 1)", "");
      return [...reports, anchorCheck.report(error)];
    }
  }
  if (!(await frames.next()).done) throw damaged("it goes on after the last commit that its anchor names");
  const present = partitions.map(({ name }) => name);
  return [...reports, ...findMissing(log, present, trust)];
}
