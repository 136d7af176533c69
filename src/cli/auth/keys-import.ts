import { createReadStream } from "node:fs";
import { type Command, InvalidArgumentError, Option } from "commander";
import { LatchlogError, messageOf } from "../../engine/base/errors.js";
import type { ColumnSorter, ImportRow } from "../../tools/key-import/row.js";
import { type ClientFlags, clientCommand, connectOptionsOf, withLatch } from "../shared/connection.js";
import { exitCodes } from "../shared/failure.js";
import { pairs, repeated } from "../shared/flags.js";
import { counted, note, printValue } from "../shared/output.js";
import { ProgressReporter } from "../shared/progress.js";
import { parseTime } from "../shared/time.js";

interface ImportFlags extends ClientFlags {
  readonly redis?: string;
  readonly prefix?: string;
  readonly dryRun?: true;
  readonly ignoreColumn?: string[];
  readonly column?: Record<string, string>;
  readonly scopeSeparator?: string;
  readonly dateOrder?: "dmy" | "mdy";
}

export function addKeysImport(keys: Command): void {
  clientCommand(keys, "import [file]")
    .description(
      "take in keys from CSV, JSON or JSON Lines (- for standard input), or from Redis; safe to repeat",
    )
    .option("--redis <url>", "a live Redis; its password may be in REDISCLI_AUTH")
    .option("--prefix <text>", "in Redis, what comes before :apikey:hash:")
    .option("--dry-run", "check every row and count what would change, but change nothing")
    .option("--column <theirs=ours>", "what a column means, as in token=key_hash; repeatable", pairs(String))
    .option("--ignore-column <name>", "a column to pass over; repeatable", repeated)
    .option("--scope-separator <character>", "what separates scopes in plain text, such as ' '", oneCharacter)
    .addOption(
      new Option("--date-order <order>", "how to read a date such as 03/04/2026").choices(["dmy", "mdy"]),
    )
    .action(run);
}

async function run(file: string | undefined, flags: ImportFlags): Promise<void> {
  const { ColumnSorter } = await import("../../tools/key-import/row.js");
  const sorter = new ColumnSorter(flags.ignoreColumn ?? [], flags.column);
  const rows = await rowsOf(file, flags, sorter);
  const { importKeys } = await import("../../tools/key-import/import.js");
  const { resolveSettings } = await import("../../engine/client/options.js");
  const dryRun = flags.dryRun === true;
  const progress = new ProgressReporter(flags, dryRun ? "checking" : "importing", "keys");
  const { caveats, ...tally } = await withLatch(flags, (latch) =>
    importKeys(latch, rows, {
      tenant: resolveSettings(connectOptionsOf(flags)).tenant,
      fillsBlankTenants: flags.tenant !== undefined,
      dryRun,
      sorter,
      scopeSeparator: flags.scopeSeparator,
      readTime: (text, name) => readTime(text, name, flags.dateOrder),
      onProgress: (done) => progress.update(done),
      onBadRow(where, problem) {
        progress.end();
        note(flags, `${where}: ${problem}`, { where, problem });
      },
    }),
  ).finally(() => progress.end());
  const passedOver = [...sorter.passedOver];
  if (passedOver.length > 0)
    note(flags, `Columns that were not imported: ${passedOver.join(", ")}`, { passedOver });
  for (const [caveat, keys] of caveats)
    note(flags, `${counted(keys, "key")} with ${caveat}`, { caveat, keys });
  const { rows: read, ...outcomes } = tally;
  const counts = Object.entries(outcomes)
    .filter(([outcome, count]) => outcome !== "disabled" || count > 0)
    .map(([outcome, count]) => `${count.toLocaleString("en")} ${outcome}`);
  const summary = `${counted(read, "row")}: ${counts.join(", ")}${dryRun ? " (a dry run: nothing was changed)" : ""}`;
  await printValue(flags, { ...tally, dryRun }, [summary]);
  if (tally.bad > 0) process.exitCode = exitCodes.failed;
}

function oneCharacter(text: string): string {
  if (text.length === 1) return text;
  throw new InvalidArgumentError("Expected one character.");
}

async function rowsOf(
  file: string | undefined,
  { redis: url, prefix }: ImportFlags,
  sorter: ColumnSorter,
): Promise<AsyncIterable<ImportRow>> {
  if (file !== undefined && url === undefined && prefix === undefined) {
    return (await import("../../tools/key-import/file.js")).fileRows(bytesOf(file), sorter);
  }
  if (file === undefined && url !== undefined && prefix !== undefined) {
    const password = process.env.REDISCLI_AUTH || undefined;
    return (await import("../../tools/key-import/redis.js")).redisRows({ url, password, prefix });
  }
  throw new InvalidArgumentError("give either a file, or both --redis and --prefix");
}

async function* bytesOf(file: string): AsyncGenerator<Buffer> {
  // Refuse a URL here, because the file system's error would print it, including any password.
  if (file.includes("://")) throw new InvalidArgumentError("a URL goes after --redis");
  try {
    yield* file === "-" ? process.stdin : createReadStream(file);
  } catch (cause) {
    throw new LatchlogError("invalid_file", `cannot read ${file}: ${messageOf(cause)}`, { cause });
  }
}

function readTime(text: string, name: string, order: ImportFlags["dateOrder"]): number {
  const [, first, second, year, rest] = /^(\d\d?)[-/.](\d\d?)[-/.](\d{4})\b(.*)$/s.exec(text) ?? [];
  if (year === undefined) return parseTime(text, name);
  if (order !== undefined)
    return parseTime(`${year}-${order === "dmy" ? `${second}-${first}` : `${first}-${second}`}${rest}`, name);
  if (Number(first) > 12 || Number(second) > 12 || Number(first) === Number(second))
    return parseTime(text, name);
  throw new LatchlogError(
    "invalid_time",
    `${name}: "${text}" could have the day or the month first; pass --date-order dmy or mdy`,
  );
}
