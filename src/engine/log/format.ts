import type { z } from "zod";
import { LatchlogError } from "../base/errors.js";
import { isRecord } from "../base/json.js";
import { parseOrThrow } from "../base/schemas.js";

/** The version of everything that is stored. `test/fixtures` holds what each one must go on reading. */
export const format = 1;

/** Call it before judging a record's shape: what a later release wrote must not be taken for damage. */
export function assertNotNewer(record: unknown, what: string): void {
  if (!isRecord(record) || typeof record.format !== "number" || record.format <= format) return;
  const problem = `${what}: stored in format ${record.format}, and this release reads up to ${format}`;
  throw new LatchlogError("newer_format", `${problem}; upgrade Latchlog`);
}

/** Reads a stored JSON record, telling one that is damaged from one that a later release wrote. */
export function parseStored<T>(schema: z.ZodType<T>, data: Buffer, what: string): T {
  let value: unknown;
  try {
    value = JSON.parse(data.toString());
  } catch {
    throw new LatchlogError("damaged", `${what}: not JSON`);
  }
  assertNotNewer(value, what);
  return parseOrThrow(schema, value, what, "damaged");
}
