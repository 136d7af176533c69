import type { z } from "zod";
import { LatchlogError } from "../base/errors.js";
import { isRecord } from "../base/json.js";
import { parseOrThrow } from "../base/schemas.js";

/** The version of the stored format. `test/fixtures` holds data that every later release must still read. */
export const format = 1;

/**
 * The format of a deployment record that has the compact layout, and of a backup of such a deployment. The first
 * release cannot route to that layout, and this number stops it. Every other record is the same as in format 1.
 */
export const compactFormat = 2;

/**
 * Throws `newer_format` if a later release wrote the record. Call this before validating the record, so that a
 * newer format is not reported as damage.
 */
export function assertNotNewer(record: unknown, what: string, latest = format): void {
  if (!isRecord(record) || typeof record.format !== "number" || record.format <= latest) return;
  const problem = `${what}: stored in format ${record.format}, and this release reads up to ${latest}`;
  throw new LatchlogError("newer_format", `${problem}; upgrade Latchlog`);
}

/** Parses a stored JSON record. Throws `newer_format` if a later release wrote it, and `damaged` if it is invalid. */
export function parseStored<T>(schema: z.ZodType<T>, data: Buffer, what: string, latest = format): T {
  let value: unknown;
  try {
    value = JSON.parse(data.toString());
  } catch {
    throw new LatchlogError("damaged", `${what}: not JSON`);
  }
  assertNotNewer(value, what, latest);
  return parseOrThrow(schema, value, what, "damaged");
}
