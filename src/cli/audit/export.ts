import { once } from "node:events";
import { extname } from "node:path";
import { type Command, InvalidArgumentError, Option } from "commander";
import { LatchlogError } from "../../engine/base/errors.js";
import type { ProgressOptions } from "../../engine/keyring/rewrap.js";
import type { AuditNotice } from "../../tools/audit/read/entries.js";
import type { Filter } from "../../tools/audit/read/record.js";
import { clientCommand, connectOptionsOf, withConnection } from "../shared/connection.js";
import { interruption } from "../shared/interrupt.js";
import { counted, note, printValue } from "../shared/output.js";
import { ProgressReporter } from "../shared/progress.js";
import { addFilterFlags, connectionOf, type FilterFlags, filterOf } from "./filter.js";
import { spellingHint } from "./spelling-hint.js";

const formatNames = ["jsonl", "csv", "archive"] as const;
const blockChars = 64 * 1024;

interface ExportFlags extends FilterFlags {
  readonly format?: (typeof formatNames)[number];
  readonly overwrite?: boolean;
}

export function addAuditExport(audit: Command): void {
  addFilterFlags(clientCommand(audit, "export [file]"))
    .description("write entries in order of time, to a file or standard output")
    .addOption(
      new Option(
        "--format <format>",
        "an archive verifies offline (default: by the file's ending, else jsonl)",
      ).choices(formatNames),
    )
    .option("--overwrite", "replace the file, once the new one is whole")
    .action(run);
}

async function run(file: string | undefined, flags: ExportFlags): Promise<void> {
  const extension = extname(file ?? "").toLowerCase();
  const format = flags.format ?? formatNames.find((name) => extension === `.${name}`) ?? "jsonl";
  const filter = await validateFilter(filterOf(flags));
  const path = file === "-" ? undefined : file;
  if (
    format === "archive" &&
    (path === undefined || Object.values(filter).some((each) => each !== undefined))
  ) {
    throw new InvalidArgumentError(
      "an archive needs a file, and takes no filter: only a whole chain verifies",
    );
  }
  const progress = new ProgressReporter(flags, "exporting", "commits");
  const onProgress = progress.update.bind(progress);
  if (path === undefined) {
    // Show no progress bar when the entries go to the terminal, because the two would be mixed.
    const watch = process.stdout.isTTY ? {} : { onProgress };
    await writeEntries(flags, format, filter, watch, toOutput).finally(() => progress.end());
    return;
  }

  const { writeAtomically } = await import("../../engine/disk/atomic-file.js");
  const signal = interruption();
  const written = await writeAtomically(path, flags, async (output) => {
    const watch = { onProgress, signal };
    if (format !== "archive") {
      return writeEntries(flags, format, filter, watch, (text) => output.append(Buffer.from(text)));
    }
    const { writeArchive } = await import("../../tools/audit/verify/archive.js");
    return withConnection(connectionOf(flags), (connection) => writeArchive(connection, output, watch));
  })
    .catch((error: unknown) => {
      throw signal.aborted
        ? new LatchlogError("interrupted", `interrupted; nothing was written to ${path}`)
        : error;
    })
    .finally(() => progress.end());
  await printValue(flags, { file: path, format, ...written }, [
    `Exported ${counted(written.entries, "entry", "entries")} to ${path} (${counted(written.bytes, "byte")}).`,
  ]);
}

async function validateFilter(filter: Filter): Promise<Filter> {
  const { checkPageQuery } = await import("../../tools/audit/read/page.js");
  checkPageQuery(filter);
  return filter;
}

async function writeEntries(
  flags: ExportFlags,
  format: ExportFlags["format"],
  filter: Filter,
  watch: ProgressOptions,
  write: (text: string) => Promise<void>,
): Promise<{ entries: number }> {
  const { readAudit } = await import("../../tools/audit/read/entries.js");
  const { matchesFilter: passes } = await import("../../tools/audit/read/record.js");
  const { formats } = await import("./formats.js");
  const { heading, line } = formats[format === "csv" ? "csv" : "jsonl"];
  const forbiddenGroups: string[] = [];
  const onNotice = ({ message, ...notice }: AuditNotice): void => {
    if (notice.kind === "forbidden") forbiddenGroups.push(`"${notice.group}"`);
    else note(flags, message, notice);
  };
  const { tenant, since, until } = filter;
  const query = { tenant, since, until, actor: filter.action?.split(".")[0], onNotice, ...watch };
  let [block, entries]: [string, number] = [heading, 0];
  try {
    for await (const entry of readAudit(query, connectOptionsOf(connectionOf(flags)))) {
      if (!passes(entry, filter)) continue;
      entries++;
      block += line(entry);
      if (block.length < blockChars) continue;
      const full = block;
      block = "";
      await write(full);
    }
  } finally {
    // Write the last block even if the log is damaged, because the entries before the damage are valid.
    if (entries > 0) await write(block);
  }
  if (entries === 0) await write(block);
  watch.signal?.throwIfAborted();
  const hint = entries === 0 ? await spellingHint(filter.action) : "";
  if (hint) note(flags, `No entry matches.${hint}`);
  if (forbiddenGroups.length === 0) return { entries };
  const problem = `the export is incomplete: this NATS user may not read ${forbiddenGroups.join(", ")}`;
  throw new LatchlogError(
    "forbidden",
    `${problem}; use one that reads every group, or narrow it with --action`,
  );
}

async function toOutput(text: string): Promise<void> {
  if (!process.stdout.write(text)) await once(process.stdout, "drain");
}
