import { isUtf8 } from "node:buffer";
import { LatchlogError, quote } from "../base/errors.js";
import { isRecord, nestsTooDeep } from "../base/json.js";
import { limits } from "../base/limits.js";
import { instantInput, parseOrThrow } from "../base/schemas.js";
import { defaultTenant, type Request } from "./messages.js";

/** A request whose outer fields have been checked. `data` is its actor's to check. */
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

/** One command, or an array of them. */
export function parseMessage(bytes: Buffer): unknown {
  if (!isUtf8(bytes)) throw new LatchlogError("invalid_utf8", "message: not UTF-8");
  let value: unknown;
  try {
    const text = bytes.toString();
    value = JSON.parse(text.startsWith("\uFEFF") ? text.slice(1) : text);
  } catch (error) {
    // The parser's own message quotes the text, which may hold a secret.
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

/** By hand, because it runs for every command. Null is taken as absent: many languages write it so. */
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

export function directOnly(actor: string, command: string): LatchlogError {
  return new LatchlogError(
    "direct_only",
    `${actor}.${command} holds a secret, so send it on the direct lane`,
  );
}

/** The ID to put on the refusal of a command that may be malformed in any way. */
export function idOf(raw: unknown): string | null {
  return isRecord(raw) && typeof raw.id === "string" && raw.id.length <= limits.idChars ? raw.id : null;
}

const loneSurrogate = /\p{Surrogate}/u;

export function text(value: unknown, field: string, maxChars: number): string | undefined {
  if (value === undefined || value === null) return undefined;
  if (typeof value !== "string" || value === "")
    throw invalid(`${field}: expected a string that is not empty`);
  if (value.length > maxChars)
    throw invalid(`${field}: ${value.length} characters; the limit is ${maxChars}`);
  // UTF-8 has one spelling for them all, so two different names would hash alike.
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
