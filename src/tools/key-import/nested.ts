// Inspects the JSON that is not imported, in a key or around it, for fields that may stop a key from working.
import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { limits } from "../../engine/base/limits.js";
import { booleanIn, isAbsent, jsonIn, plainValue } from "./cell.js";
import { type Condition, conditionOf, normalise, suggestsDead, wordsOf } from "./columns.js";

export interface NestedField {
  readonly name: string;
  /** The names that lead to the field and its own, as in `meta.flags.revoked`. */
  readonly path: string;
  readonly value: unknown;
}

/** Yields the fields at every depth of a value, even of text that holds JSON. It does not enter what is `skipped`. */
export function* nestedFields(
  outer: unknown,
  outerPath: string,
  skipped?: ReadonlySet<unknown>,
  depth = 0,
): Generator<NestedField> {
  const json = typeof outer === "string" && /^\s*[[{]/.test(outer) ? jsonIn(outer) : outer;
  if (typeof json !== "object" || skipped?.has(json)) return;
  if (depth > limits.dataDepth)
    throw new LatchlogError("invalid_file", `the JSON nests deeper than ${limits.dataDepth}`);
  if (Array.isArray(json)) for (const item of json) yield* nestedFields(item, outerPath, skipped, depth + 1);
  if (!isRecord(json)) return;
  for (const [name, field] of Object.entries(json)) {
    const [path, value] = [`${outerPath}.${name}`, plainValue(field)];
    yield { name, path, value };
    yield* nestedFields(value, path, skipped, depth + 1);
  }
}

/** Whether a field within a key may stop it from working. */
export function mayStopKey(field: NestedField): boolean {
  const isLimit = /^(ttl|max(age|uses)|usesleft|remaining(requests|uses)?|end)$/.test(normalise(field.name));
  return isLimit ? !isAbsent(field.value) : mayStopKeys(field);
}

const liveFlag = /^(is|key|user|account|owner)*(enabled|active|valid|approved|allowed|usable)$/;
const restriction = /expir|until|whitelist|allowlist|allowed(ip|origin|refer|host|domain)|restrict|cidr/;
const timeConditions: readonly (Condition | undefined)[] = ["expires_at", "not_before"];

/**
 * Whether a field outside the keys may stop some of them, as `revoked: true`, `enabled: false`, `status: "suspended"`
 * and an expiry do. Counts and pagination do not.
 */
export function mayStopKeys(field: NestedField): boolean {
  const { value } = field;
  const name = withoutIds(field.name);
  const word = normalise(name);
  if (isCount(field)) return false;
  if (liveFlag.test(word)) return booleanIn(value) === false;
  if (suggestsDead(name)) return isSet(value);
  if (/(status|state|flags)$/.test(word))
    return [value].flat().some((item) => typeof item === "string" && suggestsDead(item));
  if (word === "end" || /cursor|pagination|page/.test(word)) return false;
  return (restriction.test(word) || timeConditions.includes(conditionOf(word))) && isSet(value);
}

/** Removes the UUIDs and random text from a name, because their letters may spell a short word by chance. */
function withoutIds(name: string): string {
  return name
    .replace(/\b[0-9a-f-]{16,}\b/gi, " ")
    .replace(/[a-z\d]{16,}/gi, (run) =>
      /\d/.test(run) ? (run.match(/[A-Z]?[a-z]{5,}|[A-Z]{6,}/g) ?? []).join(" ") : run,
    );
}

/** A number is a count if its name or its parent's says so, or if it is like `revoked: 5`, which is no flag or time. */
function isCount({ name, path, value }: NestedField): boolean {
  if (typeof value !== "number" || value >= 1e9) return false;
  const nearest = wordsOf(path.split(".").slice(-2).join(" "));
  if (/\b(counts?|totals?|num|stats|summary)\b/.test(nearest)) return true;
  return value > 1 && /^(?!is)[a-z]+(ed|ive)( keys)?$/.test(wordsOf(name));
}

/** Whether a value says anything. A link, such as the URL at which to revoke a key, does not. */
function isSet(value: unknown): boolean {
  if (typeof value === "object") return Object.keys(value ?? {}).length > 0;
  return !isAbsent(value) && booleanIn(value) !== false && !/^(https?:\/\/|\/\w+\/)/.test(String(value));
}
