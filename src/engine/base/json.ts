import { BrokenRuleError, LatchlogError, quote } from "./errors.js";
import { limits } from "./limits.js";

/** Whether arrays and objects nest deeper than the limit. The search stops at the limit, so a cycle is safe. */
export function nestsTooDeep(value: unknown, depthLeft: number = limits.dataDepth): boolean {
  if (typeof value !== "object" || value === null) return false;
  if (depthLeft === 0) return true;
  for (const item of Array.isArray(value) ? value : Object.values(value)) {
    if (nestsTooDeep(item, depthLeft - 1)) return true;
  }
  return false;
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
}

/**
 * Whether a value is a plain object or an instance of a user's class. Built-in types such as Map do not count,
 * because their content is not held in fields.
 */
export function isOrdinaryObject(value: object): value is Record<string, unknown> {
  return isPlainObject(value) || Object.prototype.toString.call(value) === "[object Object]";
}

// biome-ignore lint/suspicious/noControlCharactersInRegex: JSON escapes these characters.
const needsEscaping = /["\\\u0000-\u001f\ud800-\udfff]/;

/** Returns the same text as `JSON.stringify`, in a fraction of the time if no character needs escaping. */
export function jsonString(text: string): string {
  return needsEscaping.test(text) ? JSON.stringify(text) : `"${text}"`;
}

/** Returns JSON with sorted keys, so that equal values have the same text whichever language produced them. */
export function canonicalJson(value: unknown): string {
  if (typeof value === "string") return jsonString(value);
  if (Array.isArray(value)) return `[${value.map(canonicalJson).join(",")}]`;
  if (!isRecord(value)) return JSON.stringify(value);
  let fields = "";
  for (const name of Object.keys(value).sort()) {
    fields += `${fields === "" ? "" : ","}${jsonString(name)}:${canonicalJson(value[name])}`;
  }
  return `{${fields}}`;
}

/**
 * Throws if the value would not survive a JSON round trip, for example because it contains a Date, a Map, bytes,
 * a bigint, NaN or a sparse array.
 */
export function assertPlainJson(value: unknown, what: string): void {
  const nonJson = findNonJson(value);
  if (nonJson === undefined) return;
  const where = nonJson.path === "" ? "" : ` at ${nonJson.path.replace(/^\./, "")}`;
  throw new BrokenRuleError(
    `${what} holds ${nonJson.found}${where}; event data, states and results must be plain JSON`,
  );
}

/**
 * Throws `invalid_input` if JSON would drop part of a command's input, or turn it into null. An accidental null
 * is dangerous, because null often means "remove the limit". Valid Dates, URLs and class instances are allowed,
 * and are sent in their JSON form.
 */
export function assertSerialisable(value: unknown, root: string): void {
  const nonJson = findNonJson(value, "input");
  if (nonJson === undefined) return;
  const field = `${root}${nonJson.path}`.replace(/^\./, "");
  throw new LatchlogError("invalid_input", `${field}: is ${nonJson.found}, which JSON cannot carry`);
}

/** Returns the input as its receiver will see it, after a JSON round trip. `root` names it in error messages. */
export function asSent(value: unknown, root: string): unknown {
  assertSerialisable(value, root);
  return JSON.parse(JSON.stringify(value));
}

/** Returns a plain value as it will be after a JSON round trip. It copies the value only if that would differ. */
export function asStored(value: unknown): unknown {
  return changesInJson(value) ? JSON.parse(JSON.stringify(value)) : value;
}

function changesInJson(value: unknown): boolean {
  if (typeof value !== "object" || value === null) return value === undefined || Object.is(value, -0);
  return Object.getPrototypeOf(value) === null || Object.values(value).some(changesInJson);
}

/** A part of a value that JSON would change. `found` describes it, and `path` locates it, as in `.items[2].at`. */
export interface NonJsonValue {
  readonly found: string;
  readonly path: string;
}

/**
 * Finds the first part of a value that JSON would change. A `stored` value must read back exactly as it was. An
 * `input` value may also contain objects that have a JSON form, such as Dates.
 */
export function findNonJson(
  given: unknown,
  use: "stored" | "input" = "stored",
  depthLeft: number = 2 * limits.dataDepth,
): NonJsonValue | undefined {
  if (typeof given === "string" || typeof given === "boolean" || given === null) return undefined;
  const value = use === "input" ? jsonFormOf(given) : given;
  if (value !== given && (value === null || value === undefined)) {
    return atRoot(given instanceof Date ? "an invalid Date" : "a value whose toJSON gives nothing");
  }
  if (typeof value === "string" || typeof value === "boolean" || value === null) return undefined;
  if (typeof value === "number") return Number.isFinite(value) ? undefined : atRoot(String(value));
  if (typeof value !== "object") return atRoot(value === undefined ? "undefined" : `a ${typeof value}`);
  if (depthLeft === 0) return atRoot("a cycle, or nesting too deep");
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) {
      const nonJson = findNonJson(value[index], use, depthLeft - 1);
      if (nonJson !== undefined) return nestedIn(index, nonJson);
    }
    return undefined;
  }
  const hasJsonForm = use === "input" ? isOrdinaryObject : isPlainObject;
  if (!hasJsonForm(value)) return atRoot(`a ${value.constructor?.name || "class instance"}`);
  for (const name in value) {
    const field = value[name];
    // An undefined field is allowed, because it still reads as undefined after JSON drops it. An undefined array
    // item is not allowed, because it would become null.
    const nonJson = field === undefined ? undefined : findNonJson(field, use, depthLeft - 1);
    if (nonJson !== undefined && Object.hasOwn(value, name)) return nestedIn(name, nonJson);
  }
  return undefined;
}

/** Returns the value that `JSON.stringify` would write in place of this one. */
function jsonFormOf(value: unknown): unknown {
  if (typeof value !== "object" && typeof value !== "bigint") return value;
  const { toJSON }: { toJSON?: unknown } = typeof value === "bigint" ? Object(value) : value;
  if (typeof toJSON === "function") return toJSON.call(value, "");
  if (Array.isArray(value) || isPlainObject(value)) return value;
  const isBoxed = value instanceof Number || value instanceof String || value instanceof Boolean;
  return isBoxed ? value.valueOf() : value;
}

function atRoot(found: string): NonJsonValue {
  return { found, path: "" };
}

function nestedIn(step: string | number, { found, path }: NonJsonValue): NonJsonValue {
  return { found, path: `${pathStep(step)}${path}` };
}

/** Formats one step of a field's path for an error message, such as `.name` or `[2]`. */
export function pathStep(step: PropertyKey): string {
  if (typeof step !== "string") return `[${String(step)}]`;
  return /^\w{1,64}$/.test(step) ? `.${step}` : `[${quote(step)}]`;
}
