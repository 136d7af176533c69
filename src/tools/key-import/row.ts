import { LatchlogError, quote } from "../../engine/base/errors.js";

/** One key as its source has it, or why it cannot be read. `where` is a line, or a Redis key. */
export type ImportRow =
  | {
      readonly kind: "fields";
      readonly where: string;
      readonly fields: Iterable<readonly [name: string, value: unknown]>;
    }
  | { readonly kind: "unreadable"; readonly where: string; readonly problem: string };

/** Each column's names, without case, spaces or punctuation. */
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

/** A column so named may be what keeps a key from working. Passing over it could let that key back in. */
const mayDeny = /revo[kc]|expir|disab|enab|activ|stat(us|e)|delet|valid|suspend|block/;

const normalise = (name: string): string => name.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");

export function columnOf(name: string): Column | undefined {
  return columns.get(normalise(name));
}

/** Enough for any real source, and a bound where every row names others. */
const maxCachedNames = 100;

/** Sorts a source's fields into columns, and remembers those that it passed over. */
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
