import { LRUCache } from "lru-cache";
import { LatchlogError, quote } from "../../engine/base/errors.js";
import { plainValue } from "./cell.js";
import {
  type Column,
  type Condition,
  columnNames,
  columnOf,
  mayDeny,
  normalise,
  type Setting,
} from "./columns.js";

export type Fields = readonly (readonly [name: string, value: unknown])[];

/**
 * One key's fields as the source gives them, or the reason why they cannot be read. `where` is a line number
 * or a Redis key.
 */
export type ImportRow =
  | { readonly kind: "fields"; readonly where: string; readonly fields: Fields }
  | { readonly kind: "unreadable"; readonly where: string; readonly problem: string };

/** A cell that says whether a key works. `name` is what the source calls its column. */
export interface ConditionCell {
  readonly condition: Condition;
  readonly name: string;
  readonly value: unknown;
}

/** A row's values, by meaning. A null cell is present, and undefined. */
export type Cells = Partial<Record<Setting, unknown>> & { readonly conditions: ConditionCell[] };

/** A column that is read, and its position in the row. */
type PlacedColumn = Column & { readonly name: string; readonly index: number };

/** Bounds what is remembered about column names, in case every row has different ones. */
const maxRemembered = 100;

/** The settings for which a null cell gives way to the next best column. Unkey has two columns for an owner. */
const coalesced: readonly Setting[] = ["owner", "prefix"];

/** Maps a source's field names to known columns, and records the names that it skipped. */
export class ColumnSorter {
  readonly passedOver = new Set<string>();
  /** The names in `--column` that no row has had so far. */
  readonly unmatched = new Map<string, string>();
  private readonly ignored: ReadonlySet<string>;
  private readonly renamed = new Map<string, Column>();
  private readonly layouts = new LRUCache<string, PlacedColumn[]>({ max: maxRemembered });
  private readonly hashIndexes = new LRUCache<string, number>({ max: maxRemembered });

  constructor(ignored: readonly string[], renamed: Readonly<Record<string, string>> = {}) {
    this.ignored = new Set(["", ...ignored.map(normalise)]);
    for (const [theirs, ours] of Object.entries(renamed)) {
      const column = columnOf(normalise(ours), []);
      if (column === undefined) {
        const problem = `${quote(ours)} is not one of ${columnNames.join(", ")}`;
        throw new LatchlogError("invalid_option", `--column: ${problem}; write theirs=ours`);
      }
      if (this.ignored.has(normalise(theirs)) || this.renamed.has(normalise(theirs))) {
        throw new LatchlogError(
          "invalid_option",
          `--column: ${quote(theirs)} is also ignored, or given twice`,
        );
      }
      this.renamed.set(normalise(theirs), column.kind === "setting" ? { ...column, rank: -1 } : column);
      this.unmatched.set(normalise(theirs), theirs);
    }
  }

  /** Returns the position of a column that holds the key's hash, or -1. */
  hashIndex(names: readonly string[]): number {
    return remembered(this.hashIndexes, names, () =>
      this.columnsOf(names).findIndex(
        (column) => column?.kind === "setting" && column.setting === "key_hash",
      ),
    );
  }

  /** Throws if `--column` names a column that a table lacks. The mistyped column may be one that revokes keys. */
  checkHeader(names: readonly string[]): void {
    const present = new Set(names.map(normalise));
    for (const [name, typed] of this.unmatched) {
      if (!present.has(name)) throw invalidColumns(`--column: the header has no ${quote(typed)}`);
    }
  }

  sort(fields: Fields): Cells {
    const names = fields.map(([name]) => name);
    const cells: Cells = { conditions: [] };
    for (const column of remembered(this.layouts, names, () => this.layoutOf(names))) {
      const value = plainValue(fields[column.index]?.[1]);
      if (column.kind === "setting") cells[column.setting] ??= value;
      else cells.conditions.push({ condition: column.condition, name: column.name, value });
    }
    return cells;
  }

  private columnsOf(names: readonly string[]): (Column | undefined)[] {
    const all = names.map(normalise);
    return all.map((name) =>
      this.ignored.has(name) ? undefined : (this.renamed.get(name) ?? columnOf(name, all)),
    );
  }

  /** Returns the columns to read, with the best one for each setting first. */
  private layoutOf(names: readonly string[]): PlacedColumn[] {
    const columns = this.columnsOf(names);
    const hasCondition = (name: string): boolean =>
      columns.some((column, index) => column?.kind === "condition" && isRemarkOn(names[index] ?? "", name));
    const placed: PlacedColumn[] = [];
    for (const [index, name] of names.entries()) {
      const column = columns[index];
      this.unmatched.delete(normalise(name));
      if (column !== undefined) placed.push({ ...column, name: name.trim(), index });
      else if (this.ignored.has(normalise(name))) continue;
      else if (!mayDeny(name) || hasCondition(name)) this.passOver(name);
      else {
        const fix = "say what it means with --column, or pass it to --ignore-column";
        throw invalidColumns(`${quote(name.trim())} may say whether a key works; ${fix}`);
      }
    }
    const rankOf = (column: Column): number => (column.kind === "setting" ? column.rank : 0);
    const hasScopes = placed.some((column) => column.kind === "setting" && column.setting === "scopes");
    const ranks = new Map<Setting, number>();
    return placed
      .sort((a, b) => rankOf(a) - rankOf(b))
      .filter((column) => {
        if (column.kind === "condition") return true;
        if (column.setting === "permissions" && hasScopes) return this.passOver(column.name);
        const better = ranks.get(column.setting);
        if (better === column.rank) throw invalidColumns(`${column.setting} is given twice`);
        ranks.set(column.setting, better ?? column.rank);
        if (better === undefined || (better >= 0 && coalesced.includes(column.setting))) return true;
        return this.passOver(column.name);
      });
  }

  private passOver(name: string): false {
    if (this.passedOver.size < maxRemembered) this.passedOver.add(name.trim());
    return false;
  }
}

/** Whether `remark` only says who set `column` or why, as `revoked_by` and `revocation_reason` do for `revoked_at`. */
function isRemarkOn(column: string, remark: string): boolean {
  const stem = normalise(column).replace(/^is/, "").slice(0, 3);
  return normalise(remark).startsWith(stem) && /(by|byid|reason)$/.test(normalise(remark));
}

function remembered<Value extends {}>(
  cache: LRUCache<string, Value>,
  names: readonly string[],
  compute: () => Value,
): Value {
  const key = JSON.stringify(names);
  const known = cache.get(key);
  if (known !== undefined) return known;
  const value = compute();
  cache.set(key, value);
  return value;
}

function invalidColumns(problem: string): LatchlogError {
  return new LatchlogError("invalid_columns", problem);
}
