import { hash as digest } from "node:crypto";
import type { z } from "zod";
import { apiKey } from "../../actors/api-keys/api-key.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { looksLikeSeconds, parseOrThrow, sha256Hex } from "../../engine/base/schemas.js";
import { text as boundedText } from "../../engine/protocol/envelope.js";
import type { Cells, Column } from "./row.js";

/** An API key from another system, parsed from one row. */
export interface ForeignKey {
  readonly tenant: string | undefined;
  readonly id: string | undefined;
  readonly lastUsedAt: number | undefined;
  readonly data: z.output<typeof apiKey.commands.import.input>;
}

/** Parses a time into milliseconds since 1970, or throws an error whose message starts with `name`. */
export type TimeReader = (text: string, name: string) => number;

/** How databases and scripts write "no value" into a column of times or numbers. */
const nullPattern = /^(null|none|nil|n\/a|\\n)$/i;

/** Parses one row. Its errors name the column, and omit any value that could be a secret. */
export function keyOf(cells: Cells, readTime: TimeReader): ForeignKey {
  const time = (column: Column): number | undefined => {
    const value = cells[column];
    const text = scalarOf(typeof value === "number" ? Math.floor(value) : value, column);
    if (text === undefined || nullPattern.test(text)) return undefined;
    if (/[\w-]{20}/.test(text)) throw invalidCell(column, "is not a date");
    return readTime(text, column);
  };
  // PostgreSQL puts `\x` before the hexadecimal form of a byte string.
  const hex = scalarOf(cells.key_hash, "key_hash")?.replace(/^\\x/, "");
  if (hex === undefined) throw invalidCell("key_hash", "is missing");
  const hash = parseOrThrow(sha256Hex, hex, "key_hash", "invalid_input");
  const prefix = scalarOf(cells.prefix, "prefix");
  const tags = listOf(cells.tags, "tags");
  const data = {
    hash,
    name: scalarOf(cells.name, "name") ?? "",
    scopes: listOf(cells.scopes, "scopes"),
    // Drop a prefix that is the whole secret, so that the secret does not reach the log.
    prefix: prefix !== undefined && digest("sha256", prefix) === hash ? undefined : prefix,
    owner: nameOf(cells.owner, "owner", limits.keyChars),
    tags: tags.length > 0 ? tags : undefined,
    rateLimitPerMinute: countOf(cells.rate_limit, "rate_limit"),
    createdAt: time("created_at"),
    expiresAt: time("expires_at"),
    revokedAt: time("revoked_at"),
  };
  return {
    tenant: nameOf(cells.tenant_id, "tenant_id", limits.tenantChars),
    id: nameOf(cells.id, "id", limits.keyChars),
    lastUsedAt: time("last_used_at"),
    data: parseOrThrow(apiKey.commands.import.input, withEarlyTimesAsText(data), "", "invalid_input"),
  };
}

type Times<Time> = { readonly [Field in "createdAt" | "expiresAt" | "revokedAt"]?: Time };

/** Converts times before 1978 to ISO 8601 text. As numbers, they would be mistaken for seconds and refused. */
export function withEarlyTimesAsText<Data extends Times<number>>(
  data: Data,
): Omit<Data, keyof Times<number>> & Times<number | string> {
  const written = (at: number | undefined): number | string | undefined =>
    at !== undefined && looksLikeSeconds(at) ? new Date(at).toISOString() : at;
  const { createdAt, expiresAt, revokedAt } = data;
  return {
    ...data,
    createdAt: written(createdAt),
    expiresAt: written(expiresAt),
    revokedAt: written(revokedAt),
  };
}

function scalarOf(value: unknown, column: Column): string | undefined {
  if (value === undefined || value === null) return undefined;
  if (typeof value === "string") return value.trim() || undefined;
  if (Number.isSafeInteger(value)) return String(value);
  throw invalidCell(column, "expected text, or a whole number of up to 15 digits");
}

function nameOf(value: unknown, column: Column, maxChars: number): string | undefined {
  const name = scalarOf(value, column);
  if (/^\d[.,]\d+E\+\d+$/i.test(name ?? "")) {
    throw invalidCell(column, "a spreadsheet has rounded this number; export the column as text");
  }
  return boundedText(name, column, maxChars);
}

function countOf(value: unknown, column: Column): number | undefined {
  const text = scalarOf(value, column);
  if (text === undefined || nullPattern.test(text)) return undefined;
  // Reject a value such as 1,000 or 1.000, unless an exponent follows. Its separator could mark thousands or
  // decimals.
  const isPlain = /^\+?\d+([.,]00?|([.,]\d+)?e\+?\d+)?$/i.test(text);
  const count = Number(text.replace(",", "."));
  if (isPlain && Number.isSafeInteger(count)) return count;
  throw invalidCell(column, "expected a whole number, with no separator of thousands");
}

/**
 * Parses an array or a comma-separated string. The string may be enclosed in JSON brackets or PostgreSQL
 * braces.
 */
function listOf(value: unknown, column: Column): unknown[] {
  if (Array.isArray(value)) return value;
  const text = scalarOf(value, column) ?? "";
  const enclosed = /^(?:\[(.*)\]|\{(.*)\})$/s.exec(text);
  return (enclosed?.[1] ?? enclosed?.[2] ?? text)
    .split(",")
    .map((item) => (enclosed ? item.trim().replace(/^(["'])(.*)\1$/s, "$2") : item.trim()))
    .filter((item) => item !== "");
}

function invalidCell(column: Column, problem: string): LatchlogError {
  return new LatchlogError("invalid_input", `${column}: ${problem}`);
}
