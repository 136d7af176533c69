import { fnv1a } from "../../../engine/routing/fnv1a.js";
import type { AuditRecord, Filter } from "../read/record.js";

/*
 * Entries are found through FTS5, as an inverted index and not for text: it intersects any filters in
 * order of time, and writes in runs, where a B-tree for each field would rewrite a page for each entry.
 * A term only narrows the search. Each row that it leads to is compared with the filter itself.
 */

/** The fields that may have as many values as there are entries. Each has a term of its own. */
const highCardinalityFields = ["subject", "issuer", "key", "correlationId", "id"] as const;

/** This much of each of a subject's endings is kept. A longer part is looked up by pieces of it. */
const suffixChars = 12;

/** As UTF-8, in which SQLite keeps it: half of a surrogate pair becomes U+FFFD. */
const term = (field: string, value: string): string =>
  field.charAt(0) + fnv1a(`${field} ${value.replace(/\p{Cs}/gu, "\uFFFD")}`).toString(36);

/**
 * The other fields have a term for each combination. Two common values that never meet, such as an action
 * that is never refused, are then one missing term, and not two long lists to compare.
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

/** The FTS5 query for a filter, which is empty if nothing narrows it. No text of a user's gets into it. */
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

/** A subject holds a part if one of its endings begins with it: a range of terms, however short or rare. */
export function suffixesOf(folded: string): string {
  const encoded = tokenSafe(folded);
  return Array.from(encoded, (_, start) => encoded.slice(start, start + suffixChars)).join(" ");
}

/** Ranges of tails. A subject that holds the part is in every one of them. */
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

/** The tokenizer splits at ASCII's punctuation, and at nothing above it. Some characters share a spelling. */
function tokenSafe(folded: string): string {
  return folded.replace(/[^a-z0-9]/g, (unit) => String.fromCharCode(0x100 + (unit.charCodeAt(0) % 0x700)));
}
