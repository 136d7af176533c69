import { type Command, InvalidArgumentError } from "commander";
import type { WirePage } from "../../actors/records/scan.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { parseJson } from "../../engine/base/text.js";
import type { Calls } from "../../engine/client/calls.js";
import { type ChangeFlags, untilOption } from "../shared/changes.js";
import { type ClientFlags, clientCommand, withLatch } from "../shared/connection.js";
import { wholeNumber } from "../shared/flags.js";
import { readJson } from "../shared/json-input.js";
import { type Columns, note, printList, printValue, toJson } from "../shared/output.js";
import { formatTime, secondsIn } from "../shared/time.js";

// Keys and values are read and printed in their wire format, so secret values stay encrypted.

type RecordCalls = Calls<typeof import("../../actors/records/index.js").records>;

interface ScanFlags extends ClientFlags {
  readonly startsWith?: string;
  readonly after?: unknown;
  readonly reverse?: boolean;
  readonly limit: number;
}

interface DeleteFlags extends ChangeFlags {
  readonly ifRevision?: number;
}

interface PutFlags extends DeleteFlags {
  readonly value: string;
  readonly ifAbsent?: boolean;
  readonly ttl?: number;
}

const keyHelp = `text, or a tuple in JSON such as '["ns-1", 7]'`;
const revisionFlag = [
  "--if-revision <n>",
  "only if the record is at this revision",
  wholeNumber(1, Number.MAX_SAFE_INTEGER),
] as const;

export function addRecords(program: Command): void {
  const records = program.command("records").description("read and change the record store");

  clientCommand(records, "families").description("list the families that hosts have").action(families);

  clientCommand(records, "get <family>")
    .description("show one record")
    .argument("<key>", keyHelp, keyIn)
    .action(get);

  clientCommand(records, "scan <family>")
    .description("list a page of records, in order of key")
    .argument("[prefix]", `the first whole elements of their keys: ${keyHelp}`, keyIn, [])
    .option("--starts-with <text>", "how the element that follows the prefix begins")
    .option("--after <key>", "go on from this key", keyIn)
    .option("--reverse", "highest key first")
    .option("--limit <n>", "the most to list", wholeNumber(1, limits.pageItems), 100)
    .action(scan);

  clientCommand(records, "put <family>")
    .description("store a record, in a family that is not secret")
    .argument("<key>", keyHelp, keyIn)
    .requiredOption("--value <json>", "JSON, @file, or - for standard input")
    .option("--ttl <time>", "how long it lives, such as 90s or 30d (default: as its family says)", ttlIn)
    .option("--if-absent", "only if there is no such record")
    .option(...revisionFlag)
    .addOption(untilOption())
    .action(put);

  clientCommand(records, "delete <family>")
    .description("delete a record")
    .argument("<key>", keyHelp, keyIn)
    .option(...revisionFlag)
    .addOption(untilOption())
    .action(remove);
}

function keyIn(text: string): unknown {
  if (!text.startsWith("[")) return [text];
  try {
    return parseJson(text, "the key");
  } catch {
    throw new InvalidArgumentError(`Expected ${keyHelp}. Text that begins with [ goes in a tuple.`);
  }
}

/**
 * Converts a JSON tuple of family and key into the stored row key. `audit state` uses it, because the encoding
 * of numbers is impractical to type.
 */
export async function rowKeyIn(text: string): Promise<string> {
  const { rowKeyOf, toWireKey } = await import("../../actors/records/keys.js");
  const tuple = parseJson(text, "key");
  const [family, ...key]: unknown[] = Array.isArray(tuple) ? tuple : [];
  if (typeof family === "string") return rowKeyOf(family, toWireKey(key, "key"));
  throw new LatchlogError(
    "invalid_key",
    `key: expected a family and its key, such as '["identities", "i-1"]'`,
  );
}

function ttlIn(text: string): number {
  const seconds = secondsIn(text);
  if (seconds) return seconds;
  throw new InvalidArgumentError("Expected a time such as 90s or 30d.");
}

async function withRecords<T>(flags: ClientFlags, work: (calls: RecordCalls) => Promise<T>): Promise<T> {
  const { records } = await import("../../actors/records/index.js");
  return withLatch(flags, (latch) => work(latch.actor(records)), { lane: "direct" });
}

async function families(flags: ClientFlags): Promise<void> {
  const { families } = await withRecords(flags, (calls) => calls.families());
  await printList(
    flags,
    families.toSorted((a, b) => (a.name < b.name ? -1 : 1)),
    { name: (each) => each.name, "ttl seconds": (each) => each.ttlSeconds, secret: (each) => each.secret },
    "No families.",
  );
}

async function get(family: string, key: unknown, flags: ClientFlags): Promise<void> {
  const { position: _, ...record } = await withRecords(flags, (calls) => calls.get({ family, key }));
  const expires = record.expiresAt === undefined ? [] : [`expires   ${formatTime(record.expiresAt)}`];
  await printValue(flags, record, [
    `value     ${toJson(record.value)}`,
    `revision  ${record.revision}`,
    ...expires,
  ]);
}

const columns: Columns<WirePage["items"][number]> = {
  key: ({ key }) => toJson(key),
  revision: ({ revision }) => revision,
  expires: ({ expiresAt }) => formatTime(expiresAt),
  value: ({ value }) => toJson(value),
};

async function scan(family: string, prefix: unknown[], flags: ScanFlags): Promise<void> {
  const { startsWith, after, reverse, limit } = flags;
  const { items, next } = await withRecords(flags, (calls) =>
    calls.scan({ family, prefix, startsWith, after, reverse, limit }),
  );
  await printList(flags, items, columns, "No records.");
  if (next) note(flags, `There are more. Pass this as --after: ${toJson(next)}`, { next });
}

async function put(family: string, key: unknown, flags: PutFlags): Promise<void> {
  const { ifAbsent, ifRevision, ttl: ttlSeconds, until } = flags;
  const value = await readJson(flags.value, "--value");
  const { revision, position } = await withRecords(flags, async (calls) => {
    if ((await calls.families()).families.some(({ name, secret }) => secret && name === family)) {
      const problem = `${family} is secret, so only a program that has the application's key can put to it`;
      throw new LatchlogError("not_encrypted", problem);
    }
    return calls.put({ family, key, value, ifAbsent, ifRevision, ttlSeconds }, { until });
  });
  await printValue(flags, { revision, position }, [`stored at revision ${revision}`]);
}

async function remove(family: string, key: unknown, flags: DeleteFlags): Promise<void> {
  const { ifRevision, until } = flags;
  const { deleted, position } = await withRecords(flags, (calls) =>
    calls.delete({ family, key, ifRevision }, { until }),
  );
  const existed = deleted > 0;
  await printValue(flags, { existed, position }, [existed ? "deleted" : "there was no such record"]);
}
