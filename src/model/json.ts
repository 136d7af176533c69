import { LatchlogError } from "./errors.js";
import { limits } from "./limits.js";

/** Whether arrays and objects nest deeper than the limit. Stops there, so a cycle cannot hang it. */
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

/** JSON with sorted keys, so that equal values have equal text whichever language wrote them. */
export function canonicalJson(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonicalJson).join(",")}]`;
  if (!isRecord(value)) return JSON.stringify(value);
  let fields = "";
  for (const name of Object.keys(value).sort()) {
    fields += `,${JSON.stringify(name)}:${canonicalJson(value[name])}`;
  }
  return `{${fields.slice(1)}}`;
}

/** Throws if JSON would change the value: a Date, a Map, bytes, a bigint, NaN, a hole in an array. */
export function assertPlainJson(value: unknown, what: string): void {
  const fault = faultIn(value);
  if (fault !== undefined) {
    throw new LatchlogError("invalid_definition", `${what} holds ${fault}, which JSON cannot store`);
  }
}

/** A plain value as it will be read back from its JSON. Few differ, and the others are not copied. */
export function asStored(value: unknown): unknown {
  return changesInJson(value) ? JSON.parse(JSON.stringify(value)) : value;
}

function changesInJson(value: unknown): boolean {
  if (typeof value !== "object" || value === null) return value === undefined || Object.is(value, -0);
  return Object.getPrototypeOf(value) === null || Object.values(value).some(changesInJson);
}

/** Names the first thing in a value that JSON would change. */
export function faultIn(value: unknown, depthLeft: number = 2 * limits.dataDepth): string | undefined {
  if (typeof value === "string" || typeof value === "boolean" || value === null) return undefined;
  if (typeof value === "number") return Number.isFinite(value) ? undefined : String(value);
  if (typeof value !== "object") return value === undefined ? "undefined" : `a ${typeof value}`;
  if (depthLeft === 0) return "a cycle, or nesting too deep";
  const isArray = Array.isArray(value);
  const prototype: unknown = Object.getPrototypeOf(value);
  if (!isArray && prototype !== Object.prototype && prototype !== null) return `a ${value.constructor.name}`;
  for (const item of isArray ? value : Object.values(value)) {
    // An undefined field reads the same once JSON has dropped it. In an array it would become null.
    const fault = item === undefined && !isArray ? undefined : faultIn(item, depthLeft - 1);
    if (fault !== undefined) return fault;
  }
  return undefined;
}
