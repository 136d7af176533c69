import { fnv1a } from "../../../engine/routing/fnv1a.js";
import type { AuditRecord, Filter } from "../read/record.js";

/*
 * FTS5 is used as an inverted index, not for text search. It intersects any set of filters in time order, and
 * it writes sequentially, whereas a B-tree per field would rewrite a page for each entry. Terms are hashes
 * and only narrow the search, so each candidate row is also compared with the filter.
 */

/** The fields that may have a different value in every entry. Each field gets its own term. */
const highCardinalityFields = ["subject", "issuer", "key", "correlationId", "id"] as const;

/**
 * The number of characters that are indexed for each suffix of a subject. A longer substring is looked up in
 * pieces.
 */
const suffixChars = 12;

/** Hashes a field's value into a term. A lone surrogate becomes U+FFFD first, as it does in SQLite's UTF-8. */
const term = (field: string, value: string): string =>
  field.charAt(0) + fnv1a(`${field} ${value.replace(/\p{Cs}/gu, "\uFFFD")}`).toString(36);

/**
 * The low-cardinality fields get one term per combination of values. A search for two common values that
 * never occur together, such as an action that is never refused, then finds no term instead of intersecting
 * two long lists.
 */
const compositeTerm = (tenant: string, caller: string, action: string, outcome: string): string =>
  term("blend", `${tenant} ${caller} ${action} ${outcome}`);

export function compositeTermsOf({ tenant, caller, action, success, errorCode }: AuditRecord): string {
  const outcomes = success ? ["", "ok"] : ["", "refused", `code ${errorCode}`];
  return ["", tenant]
    .flatMap((a) => ["", caller].map((b) => [a, b] as const))
    .flatMap(([a, b]) =>
      ["", actorOf(action), action].flatMap((c) => outcomes.map((d) => compositeTerm(a, b, c, d))),
    )
    .slice(1)
    .join(" ");
}

export function distinctTermsOf(record: AuditRecord, otherKeys: readonly string[]): string {
  let terms = "";
  for (const field of highCardinalityFields) if (record[field]) terms += ` ${term(field, record[field])}`;
  for (const key of otherKeys) terms += ` ${term("key", key)}`;
  return terms;
}

/**
 * Builds the FTS5 query for a filter, which is empty if no field narrows the search. It contains only hashes,
 * never the user's text.
 */
export function termsFor(filter: Filter): string {
  const { tenant = "", caller = "", action = "", errorCode } = filter;
  const outcome = errorCode === undefined ? (filter.outcome ?? "") : `code ${errorCode}`;
  const terms = highCardinalityFields.flatMap((field) => (filter[field] ? term(field, filter[field]) : []));
  if (tenant || caller || action || outcome) terms.push(compositeTerm(tenant, caller, action, outcome));
  return terms.join(" ");
}

function actorOf(action: string): string {
  return action.slice(0, action.indexOf("."));
}

/**
 * Returns a subject's suffixes as terms. A subject contains a substring if one of its suffixes starts with
 * it, so any substring search becomes a range scan over terms.
 */
export function suffixesOf(folded: string): string {
  const encoded = tokenSafe(folded);
  return Array.from(encoded, (_, start) => encoded.slice(start, start + suffixChars)).join(" ");
}

/**
 * Returns the ranges of suffix terms to search. A subject that contains the substring has a term in every
 * range.
 */
export function suffixRangesFor(folded: string): [from: string, to: string][] {
  const encoded = tokenSafe(folded);
  const last = Math.max(0, encoded.length - suffixChars);
  const step = Math.max(suffixChars / 2, Math.ceil(last / 16));
  return Array.from({ length: Math.ceil(last / step) + 1 }, (_, index) => {
    const start = Math.min(last, index * step);
    const piece = encoded.slice(start, start + suffixChars);
    return [piece, `${piece}\u0800`];
  });
}

/**
 * Maps all characters except a-z and 0-9 to non-ASCII ones, because the tokeniser splits only at ASCII
 * separators. Different characters may map to the same one.
 */
function tokenSafe(folded: string): string {
  return folded.replace(/[^a-z0-9]/g, (unit) => String.fromCharCode(0x100 + (unit.charCodeAt(0) % 0x700)));
}
