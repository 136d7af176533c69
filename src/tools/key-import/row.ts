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
  suggestsDead,
} from "./columns.js";
import { mayStopKey, nestedFields } from "./nested.js";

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

interface Layout {
  /** The columns to read, with the best one for each setting first. */
  readonly placed: readonly PlacedColumn[];
  /** The positions of the columns that are unknown or have no name. */
  readonly unknown: readonly number[];
}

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
  private readonly layouts = new LRUCache<string, Layout>({ max: maxRemembered });
  private readonly settings = new LRUCache<string, (Setting | undefined)[]>({ max: maxRemembered });

  constructor(ignored: readonly string[], renamed: Readonly<Record<string, string>> = {}) {
    this.ignored = new Set(ignored.map(normalise));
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
    return this.settingsOf(names).indexOf("key_hash");
  }

  /** Returns the setting that each column holds, if it holds one. */
  settingsOf(names: readonly string[]): readonly (Setting | undefined)[] {
    return remembered(this.settings, names, () =>
      this.columnsOf(names).map((column) => (column?.kind === "setting" ? column.setting : undefined)),
    );
  }

  /** Throws if `--column` names a column that a table lacks. The mistyped column may be one that revokes keys. */
  checkHeader(names: readonly string[]): void {
    const present = new Set(names.map((name, index) => normalise(labelOf(name, index))));
    for (const [name, typed] of this.unmatched) {
      const [outer = ""] = typed.split(".");
      if (!present.has(name) && !present.has(normalise(outer)))
        throw invalidColumns(`--column: the header has no ${quote(typed)}`);
    }
  }

  /** Throws if `--column` names a column that no row has had. */
  checkMatched(): void {
    const names = [...this.unmatched.values()].map(quote);
    if (names.length > 0) throw invalidColumns(`--column: no key has ${names.join(" or ")}`);
  }

  sort(given: Fields): Cells {
    const layout = this.layoutFor(given);
    const found = layout.unknown.flatMap((index) =>
      this.foundIn(given[index] ?? ["", undefined], index, layout),
    );
    const fields = [...given, ...found];
    const cells: Cells = { conditions: [] };
    for (const column of (found.length > 0 ? this.layoutFor(fields) : layout).placed) {
      const value = plainValue(fields[column.index]?.[1]);
      if (column.kind === "setting") cells[column.setting] ??= value;
      else cells.conditions.push({ condition: column.condition, name: column.name, value });
    }
    return cells;
  }

  /**
   * Returns what an unknown column holds that is treated as a column too: a value that has no name, and the nested
   * fields that `--column` names. It throws if anything else in it may stop the key.
   */
  private foundIn([name, cell]: Fields[number], index: number, { placed }: Layout): Fields {
    const [label, value] = [labelOf(name, index), plainValue(cell)];
    const isRenamed = (path: string): boolean => this.renamed.size > 0 && this.renamed.has(normalise(path));
    const found: Fields[number][] = [];
    if (label !== name) {
      if (isRenamed(label)) return [[label, value]];
      if (typeof value === "string" && suggestsDead(value)) throw mayDenyError(label);
      if (value !== undefined) found.push([label, value]);
    }
    for (const field of nestedFields(value, label)) {
      if (isRenamed(field.path)) found.push([field.path, field.value]);
      else if (mayStopKey(field) && !this.ignored.has(normalise(field.path)) && !isRemark(field.name, placed))
        throw mayDenyError(field.path);
    }
    return found;
  }

  private layoutFor(fields: Fields): Layout {
    const names = fields.map(([name]) => name);
    return remembered(this.layouts, names, () => this.layoutOf(names));
  }

  private columnsOf(names: readonly string[]): (Column | undefined)[] {
    const all = names.map(normalise);
    return all.map((name) =>
      this.ignored.has(name) ? undefined : (this.renamed.get(name) ?? columnOf(name, all)),
    );
  }

  private layoutOf(names: readonly string[]): Layout {
    const columns = this.columnsOf(names);
    const placed = columns.flatMap((column, index): PlacedColumn[] =>
      column === undefined ? [] : [{ ...column, name: names[index]?.trim() ?? "", index }],
    );
    const unknown: number[] = [];
    for (const [index, name] of names.entries()) {
      this.unmatched.delete(normalise(name));
      if (columns[index] !== undefined || this.ignored.has(normalise(labelOf(name, index)))) continue;
      if (mayDeny(name) && !isRemark(name, placed)) throw mayDenyError(name);
      if (normalise(name) !== "") this.passOver(name);
      unknown.push(index);
    }
    const rankOf = (column: Column): number => (column.kind === "setting" ? column.rank : 0);
    const hasScopes = placed.some((column) => column.kind === "setting" && column.setting === "scopes");
    const ranks = new Map<Setting, number>();
    const best = placed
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
    return { placed: best, unknown };
  }

  private passOver(name: string): false {
    if (this.passedOver.size < maxRemembered) this.passedOver.add(name.trim());
    return false;
  }
}

/** A column that has no name goes by its position, as in `column 2`. */
function labelOf(name: string, index: number): string {
  return /[\p{L}\p{N}]/u.test(name) ? name : `column ${index + 1}`;
}

/** Whether a name only says who set one of `columns` or why, as `revoked_by` and `revocation_reason` do. */
function isRemark(name: string, columns: readonly PlacedColumn[]): boolean {
  const remark = normalise(name);
  const stemOf = (column: PlacedColumn): string => normalise(column.name).replace(/^is/, "").slice(0, 3);
  return (
    /(by|byid|reason)$/.test(remark) &&
    columns.some((column) => column.kind === "condition" && remark.startsWith(stemOf(column)))
  );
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

function mayDenyError(name: string): LatchlogError {
  const fix = "say what it means with --column, or pass it to --ignore-column";
  return invalidColumns(`${quote(name.trim())} may say whether a key works; ${fix}`);
}

function invalidColumns(problem: string): LatchlogError {
  return new LatchlogError("invalid_columns", problem);
}
