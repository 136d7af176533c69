import { createReadStream, statSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import type { Command } from "commander";
import { hasCode, invariant, LatchlogError } from "../../engine/base/errors.js";
import { parseJson } from "../../engine/base/text.js";
import type { PartitionReport, Trust } from "../../tools/audit/verify/anchor-check.js";
import { fileKindHint } from "../../tools/file-kind.js";
import { type ClientFlags, clientCommand, withConnection } from "../shared/connection.js";
import { repeated } from "../shared/flags.js";
import { readText } from "../shared/json-input.js";
import { counted, note, print, printLines, printValue, table, toJson } from "../shared/output.js";
import { ProgressReporter } from "../shared/progress.js";
import { formatTime } from "../shared/time.js";

interface VerifyFlags extends ClientFlags {
  readonly anchor?: string[];
  readonly publicKey?: string;
}

interface AnchorFlags extends ClientFlags {
  readonly overwrite?: boolean;
}

export function addAuditVerify(audit: Command): void {
  clientCommand(audit, "verify [archive]")
    .description("check every commit and signature of the log, or of an exported archive")
    .option("--anchor <file>", "also require all that this anchor saw; repeatable", repeated)
    .option("--public-key <file>", "accept signatures by this key alone")
    .action(verify);
  clientCommand(audit, "anchor [file]")
    .description("have a host sign the head of every chain, to be kept elsewhere")
    .option("--overwrite", "replace the file")
    .action(anchor);
  clientCommand(audit, "public-key")
    .description("print the key that signs commits and anchors, as PEM")
    .action(publicKey);
}

async function verify(archive: string | undefined, flags: VerifyFlags): Promise<void> {
  const trust = await trustOf(flags);
  const progress = new ProgressReporter(flags, "verifying", archive === undefined ? "commits" : "bytes");
  const onProgress = progress.update.bind(progress);
  async function inspect(): Promise<{ findings: PartitionReport[]; takenAt?: number }> {
    if (archive === undefined) {
      const { verifyLog } = await import("../../tools/audit/verify/verify.js");
      return {
        findings: await withConnection(flags, (connection) => verifyLog(connection, trust, onProgress)),
      };
    }
    const { verifyArchive } = await import("../../tools/audit/verify/archive.js");
    const { findings, anchor: own } = await verifyArchive(archive, trust, onProgress);
    return { findings, takenAt: own.takenAt };
  }
  const { findings, takenAt } = await inspect().finally(() => progress.end());

  const faults = findings.flatMap(({ fault }) => fault ?? []);
  const sum = (field: "commits" | "entries"): number => findings.reduce((all, each) => all + each[field], 0);
  const [commits, entries] = [sum("commits"), sum("entries")];
  const what = archive === undefined ? "The log" : `The archive of ${formatTime(takenAt)}`;
  const totals = `${counted(entries, "entry", "entries")} in ${counted(commits, "commit")}`;
  await printValue(flags, { ok: faults.length === 0, takenAt, commits, entries, partitions: findings }, [
    ...describe(findings),
    ...(faults.length === 0
      ? [`${what} is sound: ${totals} of ${counted(findings.length, "partition")}.`]
      : []),
  ]);
  const [first] = faults;
  if (first !== undefined) {
    const error = new LatchlogError(first.code, faults.map(({ message }) => message).join("\n"));
    throw Object.assign(error, { position: first.position });
  }
  const expired = findings.flatMap(({ anchorExpired, partition }) => (anchorExpired ? partition : []));
  if (expired.length > 0) {
    note(flags, `An anchor is older than the retention of ${expired.join(", ")}, and proves nothing there.`);
  }
  if (archive === undefined && !flags.anchor && !flags.json) {
    note(flags, "Without --anchor, a lost end or a rewrite by someone who holds the keys would not show.");
  }
}

/** Formats the reports as a table. Unused partitions are omitted, so that the others are easy to find. */
function describe(findings: readonly PartitionReport[]): string[] {
  const shown = findings.filter(({ entries, trimmedTo, fault }) => entries > 0 || trimmedTo || fault);
  if (shown.length === 0) return [];
  return table(shown, {
    partition: ({ partition }) => partition,
    entries: ({ entries }) => entries,
    "last commit": ({ head }) => head,
    "anchored to": ({ anchoredTo }) => anchoredTo,
    "trimmed to": ({ trimmedTo }) => formatTime(trimmedTo),
    verdict: ({ fault }) => (fault ? `${fault.code} at ${fault.position}` : "sound"),
  });
}

async function trustOf({ anchor: paths = [], publicKey: keyPath }: VerifyFlags): Promise<Trust> {
  const { checkAnchor, readPublicKey } = await import("../../tools/audit/verify/anchor.js");
  return {
    publicKey: keyPath === undefined ? undefined : readPublicKey(await textOf(keyPath), keyPath),
    anchors: await Promise.all(paths.map(async (path) => checkAnchor(await anchorJsonIn(path), path))),
  };
}

function textOf(path: string): Promise<string> {
  return readText(createReadStream(path), path);
}

async function anchorJsonIn(path: string): Promise<unknown> {
  try {
    return parseJson(await textOf(path), path);
  } catch (cause) {
    if (hasCode(cause, "invalid_option")) throw cause;
    const hint = statSync(path).isFile()
      ? fileKindHint(await buffer(createReadStream(path, { end: 4095 })))
      : "";
    throw new LatchlogError("invalid_anchor", `${path} is not what \`latchlog audit anchor\` writes${hint}`, {
      cause,
    });
  }
}

async function anchor(file: string | undefined, flags: AnchorFlags): Promise<void> {
  const { requestAnchor } = await import("../../tools/audit/read/audit-client.js");
  const taken = await withConnection(flags, requestAnchor);
  if (file === undefined || file === "-") return print(toJson(taken));
  const { writeAtomically } = await import("../../engine/disk/atomic-file.js");
  await writeAtomically(file, flags, (draft) =>
    draft.append(Buffer.from(`${toJson(taken)}\n`)).then(() => ({})),
  );
  const { takenAt, log, partitions } = taken;
  await printValue(flags, { file, log, takenAt, partitions: partitions.length }, [
    `Anchored ${counted(partitions.length, "partition")} in ${file}.`,
    "Keep it where those who run Latchlog and NATS cannot change it.",
  ]);
}

async function publicKey(flags: ClientFlags): Promise<void> {
  const { pemOf } = await import("../../tools/audit/verify/anchor.js");
  const { publicKeys, signingKey: id } = await withConnection(flags, async ({ deployment }) => deployment);
  const x = publicKeys[id];
  invariant(x !== undefined, "the deployment record holds the public part of its signing key");
  await printLines(flags.json ? [toJson({ id, x, pem: pemOf(x) })] : pemOf(x).trim().split("\n"));
}
