import { LatchlogError, quote } from "../../engine/base/errors.js";

/**
 * One key's fields as the source gives them, or the reason why they cannot be read. `where` is a line number
 * or a Redis key.
 */
export type ImportRow =
  | {
      readonly kind: "fields";
      readonly where: string;
      readonly fields: Iterable<readonly [name: string, value: unknown]>;
    }
  | { readonly kind: "unreadable"; readonly where: string; readonly problem: string };

/** The accepted names of each column, in lower case and without spaces or punctuation. */
const spellings = {
  id: ["id", "keyid"],
  tenant_id: ["tenantid", "tenant"],
  key_hash: ["keyhash", "hash", "sha256"],
  prefix: ["prefix", "keyprefix"],
  name: ["name"],
  scopes: ["scopes", "scope"],
  owner: ["owner"],
  tags: ["tags"],
  rate_limit: ["ratelimit", "ratelimitperminute"],
  created_at: ["createdat", "created"],
  expires_at: ["expiresat", "expires"],
  last_used_at: ["lastusedat", "lastused"],
  revoked_at: ["revokedat"],
};

export type Column = keyof typeof spellings;
export type Cells = Partial<Record<Column, unknown>>;

const isColumn = (name: string): name is Column => Object.hasOwn(spellings, name);
const columns = new Map(
  Object.keys(spellings)
    .filter(isColumn)
    .flatMap((column) => spellings[column].map((spelling) => [spelling, column] as const)),
);

/**
 * Matches the names of columns that may disable a key. Ignoring such a column silently could make a disabled
 * key work again.
 */
const mayDeny = /revo[kc]|expir|disab|enab|activ|stat(us|e)|delet|valid|suspend|block/;

const normalise = (name: string): string => name.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");

export function columnOf(name: string): Column | undefined {
  return columns.get(normalise(name));
}

/** Bounds the cache of column names, in case every row has different ones. No real source has this many. */
const maxCachedNames = 100;

/** Maps a source's field names to known columns, and records the names that it skipped. */
export class ColumnSorter {
  readonly passedOver = new Set<string>();
  private readonly known = new Map<string, Column | undefined>();
  private readonly ignored: ReadonlySet<string>;

  constructor(ignored: readonly string[]) {
    this.ignored = new Set(ignored.map(normalise));
  }

  sort(fields: Iterable<readonly [string, unknown]>): Cells {
    const cells: Cells = {};
    for (const [name, value] of fields) {
      const column = this.known.has(name) ? this.known.get(name) : this.classify(name);
      if (column === undefined) continue;
      if (column in cells) throw new LatchlogError("invalid_columns", `${column} is given twice`);
      cells[column] = value;
    }
    return cells;
  }

  private classify(name: string): Column | undefined {
    const isIgnored = name === "" || this.ignored.has(normalise(name));
    const column = isIgnored ? undefined : columnOf(name);
    if (column === undefined && !isIgnored && mayDeny.test(normalise(name))) {
      const problem = `${quote(name)} may say whether a key works, but only revoked_at and expires_at are read`;
      throw new LatchlogError("invalid_columns", `${problem}; convert it, or pass it to --ignore-column`);
    }
    if (this.known.size >= maxCachedNames) return column;
    this.known.set(name, column);
    if (column === undefined && !isIgnored) this.passedOver.add(name);
    return column;
  }
}
