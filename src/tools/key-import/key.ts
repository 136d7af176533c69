import { hash as digest } from "node:crypto";
import type { z } from "zod";
import { adminScope, apiKey } from "../../actors/api-keys/api-key.js";
import { limits } from "../../engine/base/limits.js";
import { looksLikeSeconds, parseOrThrow } from "../../engine/base/schemas.js";
import { text as boundedText } from "../../engine/protocol/envelope.js";
import { booleanIn, booleanOf, countOf, digestIn, invalidCell, isAbsent, stringOf } from "./cell.js";
import { listOf } from "./list.js";
import type { Cells } from "./row.js";
import { standingOf, strictest } from "./standing.js";
import { type TimeReader, timeOf } from "./time.js";

export type KeyData = z.output<typeof apiKey.commands.import.input>;

/** An API key from another system, parsed from one row. */
export interface ForeignKey {
  readonly tenant: string | undefined;
  readonly id: string | undefined;
  readonly lastUsedAt: number | undefined;
  readonly data: KeyData;
}

/** Parses one row. Its errors name the column, and omit any value that could be a secret. */
export function keyOf(cells: Cells, readTime: TimeReader, scopeSeparator?: string): ForeignKey {
  const hash = hashOf(cells);
  const prefix = stringOf(cells.prefix, "prefix");
  const tags = listOf(cells.tags, "tags", ",");
  const data = {
    hash,
    name: stringOf(cells.name, "name") ?? "",
    scopes: scopesOf(cells, scopeSeparator),
    // Drop a prefix that is the whole secret, so that the secret does not reach the log.
    prefix: prefix !== undefined && digest("sha256", prefix) === hash ? undefined : prefix,
    owner: ownerOf(cells),
    tags: tags.length > 0 ? tags : undefined,
    rateLimitPerMinute: countOf(cells.rate_limit, "rate_limit") ?? windowedRateOf(cells),
    createdAt: timeOf(cells.created_at, "created_at", readTime),
    ...strictest(cells.conditions.map((cell) => standingOf(cell, readTime))),
  };
  return {
    tenant: tenantOf(cells),
    id: nameOf(cells.id, "id", limits.keyChars),
    lastUsedAt: timeOf(cells.last_used_at, "last_used_at", readTime),
    data: parseOrThrow(apiKey.commands.import.input, withEarlyTimesAsText(data), "", "invalid_input"),
  };
}

export function hashOf({ key_hash: value }: Cells): string {
  const hash = digestIn(value);
  if (hash !== undefined) return hash;
  throw invalidCell(
    "key_hash",
    value === undefined ? "is missing" : "expected a SHA-256 digest, in hex or base64",
  );
}

export function tenantOf(cells: Cells): string | undefined {
  return nameOf(cells.tenant_id, "tenant_id", limits.tenantChars);
}

/** Describes the ways in which a valid row's key will behave differently in Latchlog. */
export function caveatsOf(cells: Cells, { data }: ForeignKey): string[] {
  const hasQuota = cells.conditions.some(
    ({ condition, value }) => condition === "remaining" && !isAbsent(value),
  );
  const hasMax = !isAbsent(cells.rate_limit_max) && booleanIn(cells.rate_limit_enabled) !== false;
  const hasOtherWindow =
    !isAbsent(cells.rate_limit_window_ms) && Number(cells.rate_limit_window_ms) !== 60_000;
  return [
    hasQuota && !data.disabled && "a limited number of uses, which Latchlog does not count down",
    data.scopes.some((scope) => scope.includes("*")) &&
      `a * in a scope, which is no wildcard in Latchlog; only the scope ${adminScope} implies others`,
    isAbsent(cells.rate_limit) &&
      data.rateLimitPerMinute !== undefined &&
      hasOtherWindow &&
      "a rate limit over another period, which was converted to a rate per minute",
    hasMax &&
      data.rateLimitPerMinute === undefined &&
      "no rate limit, because rate_limit_max has no rate_limit_window_ms; if it is per minute, pass --column theirs=rate_limit",
    !isAbsent(cells.rate_limit) &&
      (hasMax || hasOtherWindow) &&
      "a rate_limit that was read as a rate per minute, in place of rate_limit_max and rate_limit_window_ms",
    cells.owner_type !== undefined &&
      data.expiresAt === undefined &&
      "no expiry; if Sanctum's expiration setting gave them one, export it as expires_at",
  ].filter((caveat) => caveat !== false);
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

function scopesOf(cells: Cells, separator: string | undefined): unknown[] {
  if ("scopes" in cells) return listOf(cells.scopes, "scopes", separator);
  const permissions = listOf(cells.permissions, "permissions", separator);
  if (!permissions.includes(adminScope)) return permissions;
  const fix = "rename it, or accept that with --column theirs=scopes";
  throw invalidCell("permissions", `${adminScope} would imply every other scope in Latchlog; ${fix}`);
}

/** Sanctum numbers each model's owners separately. An owner who is not a user is therefore named with the model. */
function ownerOf(cells: Cells): string | undefined {
  const owner = nameOf(cells.owner, "owner", limits.keyChars);
  // Tab-separated exports double each backslash.
  const model = stringOf(cells.owner_type, "owner_type")?.replaceAll("\\\\", "\\");
  const isUser = model === undefined || /^(App\\(Models\\)?)?Users?$/i.test(model);
  return owner === undefined || isUser ? owner : `${model}:${owner}`;
}

/** Converts a limit over any window to a rate per minute. It rounds down, but not to 0, which refuses every request. */
function windowedRateOf(cells: Cells): number | undefined {
  const { rate_limit_enabled: enabled } = cells;
  if (enabled !== undefined && !booleanOf(enabled, "rate_limit_enabled")) return undefined;
  const max = countOf(cells.rate_limit_max, "rate_limit_max");
  const windowMs = countOf(cells.rate_limit_window_ms, "rate_limit_window_ms");
  if (max === undefined || !windowMs) return undefined;
  return max === 0 ? 0 : Math.max(1, Math.floor((max * 60_000) / windowMs));
}

function nameOf(value: unknown, column: string, maxChars: number): string | undefined {
  const name = stringOf(value, column);
  if (/^\d[.,]\d+E\+\d+$/i.test(name ?? "")) {
    throw invalidCell(column, "a spreadsheet has rounded this number; export the column as text");
  }
  return boundedText(name, column, maxChars);
}
