import { isUtf8 } from "node:buffer";
import { LatchlogError, quote } from "../base/errors.js";
import { isRecord, nestsTooDeep } from "../base/json.js";
import { limits } from "../base/limits.js";
import { instantInput, parseOrThrow } from "../base/schemas.js";
import { defaultTenant, type Request } from "./messages.js";

/**
 * A `Request` that has been validated and given its defaults. Its `data` is validated later, by the command's
 * schema.
 */
export interface Envelope extends Request {
  readonly id: string | undefined;
  readonly tenant: string;
  readonly key: string | undefined;
  readonly data: unknown;
  readonly deadline: number | undefined;
  readonly correlationId: string | undefined;
  readonly remember: "24h" | undefined;
}

const fields = new Set([
  "id",
  "tenant",
  "actor",
  "key",
  "command",
  "data",
  "deadline",
  "correlationId",
  "remember",
]);

/** Parses a message's JSON, which holds one request or an array of requests. It does not validate the requests. */
export function parseMessage(bytes: Buffer): unknown {
  if (!isUtf8(bytes)) throw new LatchlogError("invalid_utf8", "message: not UTF-8");
  let value: unknown;
  try {
    const text = bytes.toString();
    value = JSON.parse(text.startsWith("\uFEFF") ? text.slice(1) : text);
  } catch (error) {
    // Report only the position. The parser's error message quotes the input, which may contain a secret.
    const at = /position (\d+)/.exec(String(error))?.[1];
    throw new LatchlogError("invalid_json", `message: not JSON${at ? `, at character ${at}` : ""}`);
  }
  if (Array.isArray(value) && value.length > limits.batchCommands) {
    throw new LatchlogError(
      "too_large",
      `message: ${value.length} commands; the limit is ${limits.batchCommands}`,
    );
  }
  return value;
}

/**
 * Validates a request. The checks are written by hand because they run for every command and must be fast. A null
 * field counts as absent, because many languages serialise an absent field as null.
 */
export function checkEnvelope(raw: unknown): Envelope {
  if (!isRecord(raw)) throw invalid("a command must be a JSON object");
  for (const name in raw) if (!fields.has(name)) throw invalid(`unknown field ${quote(name)}`);
  const data = raw.data ?? {};
  if (nestsTooDeep(data))
    throw new LatchlogError("too_deep", `data: nested deeper than ${limits.dataDepth} levels`);
  if ((raw.remember ?? "24h") !== "24h") throw invalid('remember: expected "24h"');
  return {
    id: text(raw.id, "id", limits.idChars),
    tenant: text(raw.tenant, "tenant", limits.tenantChars) ?? defaultTenant,
    actor: text(raw.actor, "actor", limits.idChars) ?? missing("actor"),
    key: text(raw.key, "key", limits.keyChars),
    command: text(raw.command, "command", limits.idChars) ?? missing("command"),
    data,
    deadline: deadlineOf(raw.deadline),
    correlationId: text(raw.correlationId, "correlationId", limits.idChars),
    remember: raw.remember === "24h" ? "24h" : undefined,
  };
}

export function assertCommandSize(bytes: number): void {
  if (bytes <= limits.commandBytes) return;
  throw new LatchlogError(
    "too_large",
    `the command takes ${bytes} bytes; the limit is ${limits.commandBytes}`,
  );
}

/** The error for a command that holds a secret but was sent on the queued lane, where JetStream would store it. */
export function directOnlyError(actor: string, command: string): LatchlogError {
  return new LatchlogError(
    "direct_only",
    `${actor}.${command} holds a secret, so send it on the direct lane`,
  );
}

/** Returns the ID of a request that may be malformed, or null if it has no usable ID. A rejection carries this ID. */
export function idOf(raw: unknown): string | null {
  return isRecord(raw) && typeof raw.id === "string" && raw.id.length <= limits.idChars ? raw.id : null;
}

const loneSurrogate = /\p{Surrogate}/u;

/** Validates an optional text field. Returns undefined if the field is absent or null. */
export function text(value: unknown, field: string, maxChars: number): string | undefined {
  if (value === undefined || value === null) return undefined;
  if (typeof value !== "string" || value === "")
    throw invalid(`${field}: expected a string that is not empty`);
  if (value.length > maxChars)
    throw invalid(`${field}: ${value.length} characters; the limit is ${maxChars}`);
  // UTF-8 encodes every lone surrogate as the same bytes, so two different names would have the same hash.
  if (loneSurrogate.test(value)) throw invalid(`${field}: holds half of a surrogate pair`);
  return value;
}

function deadlineOf(value: unknown): number | undefined {
  if (value === undefined || value === null) return undefined;
  if (typeof value === "number" && Number.isSafeInteger(value)) return value;
  return parseOrThrow(instantInput, value, "deadline", "invalid_request");
}

function missing(field: string): never {
  throw invalid(`${field}: missing`);
}

function invalid(message: string): LatchlogError {
  return new LatchlogError("invalid_request", message);
}
