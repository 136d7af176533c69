import { z } from "zod";
import { cipherOverheadBytes } from "../../engine/base/cipher.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { findNonJson, isRecord } from "../../engine/base/json.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import type { WireKey } from "../../events/records/records.js";
import { authLimits } from "../shared/limits.js";
import { alwaysSecret, type Family } from "./family.js";
import { fromWireKey } from "./keys.js";
import { fromWireValue } from "./values.js";

/**
 * The stored value of a secret record. `key` identifies the application's key, and `data` is the output of
 * `encrypt`.
 */
export const encrypted = z.strictObject({
  $encrypted: z.strictObject({
    key: z.string().regex(/^[0-9a-f]{16}$/),
    data: z.base64().refine((data) => Buffer.byteLength(data, "base64") > cipherOverheadBytes),
  }),
});

/** The host's checks on a record that is being written. `at` is the prefix for field names in error messages. */
export function assertStorable(family: Family, key: WireKey, wire: unknown, at: string): void {
  const field = `${at}.value`;
  assertKeyAndSize(family, key, wire, at);
  if (family.secret) {
    if (isEncrypted(wire)) return;
    throw notEncrypted(family.name, field);
  }
  if (isEncrypted(wire)) {
    const problem = `is encrypted, but ${family.name} is not secret here; give hosts the same families`;
    throw new LatchlogError("invalid_value", `${field}: ${problem}`);
  }
  const value = fromWireValue(wire, field);
  if (family.value) parseOrThrow(family.value, value, field, "invalid_value");
}

/** The client's checks on a secret record before it is encrypted. The host cannot check an encrypted value's schema. */
export function assertSealable(family: Family, key: WireKey, wire: unknown, at: string): void {
  assertKeyAndSize(family, key, wire, at);
  if (family.value === undefined || matchesSchema(family.value, fromWireValue(wire, `${at}.value`))) return;
  const problem = "does not fit its schema; it is secret, so only the schema's own parse will say why";
  throw new LatchlogError("invalid_value", `${at}.value: ${problem}`);
}

/**
 * Returns only a boolean, because schema issues name the value's fields, and a refinement's error may quote the
 * secret.
 */
function matchesSchema(schema: z.ZodType, value: unknown): boolean {
  try {
    return schema.safeParse(value).success;
  } catch {
    return false;
  }
}

function assertKeyAndSize(family: Family, key: WireKey, wire: unknown, at: string): void {
  if (family.key) parseOrThrow(family.key, fromWireKey(key), `${at}.key`, "invalid_key");
  const bytes = Buffer.byteLength(JSON.stringify(wire) ?? "");
  if (bytes <= authLimits.recordBytes) return;
  throw new LatchlogError("too_large", `${at}.value: ${bytes} bytes; the limit is ${authLimits.recordBytes}`);
}

export function isEncrypted(wire: unknown): wire is z.infer<typeof encrypted> {
  // Look for the tag first, because most values are not encrypted and a failed parse is slow.
  return (
    typeof wire === "object" && wire !== null && "$encrypted" in wire && encrypted.safeParse(wire).success
  );
}

/**
 * The client's checks on an op that a program wrote directly in wire format. They cannot be left to the host.
 * It cannot detect values that JSON encoding changed, and it would refuse a plaintext secret only after a queue
 * had stored it.
 */
export function assertSendable(op: unknown, at: string): void {
  if (!isRecord(op)) return;
  for (const [name, code] of [
    ["key", "invalid_key"],
    ["value", "invalid_value"],
  ] as const) {
    const nonJson = op[name] === undefined ? undefined : findNonJson(op[name]);
    if (nonJson === undefined) continue;
    throw new LatchlogError(
      code,
      `${at}.${name}: holds ${nonJson.found}, which JSON would change; use latch.records()`,
    );
  }
  const { family, value } = op;
  if (value === undefined || isEncrypted(value)) return;
  if (typeof family === "string" && alwaysSecret.includes(family)) throw notEncrypted(family, `${at}.value`);
  fromWireValue(value, `${at}.value`);
}

function notEncrypted(family: string, field: string): LatchlogError {
  const problem = `${family} is secret, and takes only values that the client has encrypted`;
  return new LatchlogError("not_encrypted", `${field}: ${problem}`);
}
