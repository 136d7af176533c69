import { hash } from "node:crypto";
import { LatchlogError, quote } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { limits } from "../../engine/base/limits.js";
import { digestIn, plainValue } from "./cell.js";
import { normalise, type Setting, suggestsDead } from "./columns.js";
import { mayStopKeys, nestedFields } from "./nested.js";
import type { ColumnSorter, Fields } from "./row.js";

type JsonObject = Record<string, unknown>;

/** A place in a JSON document that holds keys. */
interface Candidate {
  /** The path, as `jq` writes it. */
  readonly path: string;
  readonly keys: readonly unknown[];
  /** The values in the document from which the keys were read. */
  readonly sources: readonly unknown[];
}

const maxPathsShown = 5;

/** The settings that a key never takes from its envelope, which may describe an owner who is allowed more. */
const ownSettings: readonly Setting[] = ["scopes", "permissions", "rate_limit", "rate_limit_max"];

/** Finds the keys in JSON of any shape. A key is an object that has a hash column. */
export class KeyFinder {
  constructor(private readonly sorter: ColumnSorter) {}

  /** Whether a value is one key, alone or in an envelope, rather than something that holds a list of keys. */
  isKey(value: unknown): boolean {
    if (!isRecord(value) || !(this.hasHash(value) || this.envelopedIn(value))) return false;
    return !this.holdsList(value, 0);
  }

  /** Returns a key's fields, with those of its envelope. JSON:API, for one, has the ID outside `attributes`. */
  fieldsOf(key: JsonObject, where: string): Fields {
    const inner = this.hasHash(key) ? undefined : this.envelopedIn(key);
    if (inner === undefined) return Object.entries(key);
    const outer = Object.entries(key).filter(([, value]) => value !== inner);
    const reserved = [...ownSettings, ...this.sorter.settingsOf(Object.keys(inner))];
    const names = outer.map(([name]) => name);
    const index = this.sorter.settingsOf(names).findIndex((setting) => setting && reserved.includes(setting));
    const name = names[index];
    if (name === undefined) return [...outer, ...Object.entries(inner)];
    const problem = `${quote(name)} is beside a key, and may belong to something else, such as its owner`;
    const fix = "pass it to --ignore-column, or move it into the key with a tool such as jq";
    throw new LatchlogError("invalid_file", `${where}: ${problem}; ${fix}`);
  }

  /** Returns the keys in a series of documents, such as the pages of a listing. All must have them at one path. */
  keysIn(documents: readonly unknown[]): unknown[] {
    const candidates = documents.flatMap((document) => [...this.candidatesIn(document, "", 0)]);
    const paths = [...new Set(candidates.map(({ path }) => path || "."))];
    const fix = "select the keys with a tool such as jq, and import each list by itself";
    if (paths.length === 0) {
      const problem = "the JSON holds no object with a key_hash field";
      throw new LatchlogError(
        "no_keys",
        `${problem}; if the field has another name, pass --column theirs=key_hash`,
      );
    }
    if (paths.length > 1) {
      const shown = paths.slice(0, maxPathsShown).map(quote).join(", ");
      throw new LatchlogError(
        "invalid_file",
        `the JSON has keys in ${paths.length} places, at ${shown}; ${fix}`,
      );
    }
    const sources = new Set(candidates.flatMap((candidate) => candidate.sources));
    for (const field of nestedFields(documents, "", sources)) {
      if (!mayStopKeys(field)) continue;
      const problem = `${quote(field.name)} is outside the keys, and may say that some of them do not work`;
      throw new LatchlogError("invalid_file", `${problem}; move that into each key, with a tool such as jq`);
    }
    return candidates.flatMap(({ keys }) => keys);
  }

  private *candidatesIn(value: unknown, path: string, depth: number): Generator<Candidate> {
    if (depth > limits.dataDepth)
      throw new LatchlogError("invalid_file", `the JSON nests deeper than ${limits.dataDepth}`);
    if (Array.isArray(value)) {
      const keys = value.some((item) => this.isKey(item)) ? value : this.tableOf(value[0], value.slice(1));
      if (keys !== undefined) return yield { path, keys, sources: value };
      for (const [index, item] of value.entries()) {
        yield* this.candidatesIn(item, `${path || "."}[${index}]`, depth + 1);
      }
    } else if (isRecord(value)) {
      if (this.digestOf(value) !== undefined) yield { path, keys: [value], sources: [value] };
      const mapped = this.mapOf(value);
      if (mapped !== undefined) return yield { path, keys: mapped, sources: Object.values(value) };
      const rows = value.rows ?? value.data ?? value.values;
      const keys = this.tableOf(value.columns, rows);
      if (keys !== undefined) return yield { path, keys, sources: [rows] };
      for (const [name, field] of Object.entries(value))
        yield* this.candidatesIn(field, `${path}.${name}`, depth + 1);
    }
  }

  private digestOf(key: JsonObject): string | undefined {
    return digestIn(plainValue(Object.values(key)[this.sorter.hashIndex(Object.keys(key))]));
  }

  private hasHash(value: unknown): value is JsonObject {
    return isRecord(value) && this.sorter.hashIndex(Object.keys(value)) !== -1;
  }

  /** Returns the one key that an object wraps, as a GraphQL edge wraps its `node`. */
  private envelopedIn(envelope: JsonObject): JsonObject | undefined {
    const [first, second] = Object.entries(envelope).filter(([, field]) => this.hasHash(field));
    if (first === undefined || second !== undefined || this.mapOf(envelope)) return undefined;
    return isRecord(first[1]) && !suggestsDead(first[0]) ? first[1] : undefined;
  }

  private holdsList(value: unknown, depth: number): boolean {
    if (typeof value !== "object" || value === null || depth > limits.dataDepth) return false;
    if (Array.isArray(value) && value.some((item) => this.hasHash(item))) return true;
    if (depth > 0 && isRecord(value) && this.mapOf(value)) return true;
    return Object.values(value).some((field) => this.holdsList(field, depth + 1));
  }

  /** Reads an object that maps IDs to keys. A lone name such as `data` is taken for a wrapper, and not for an ID. */
  private mapOf(map: JsonObject): JsonObject[] | undefined {
    const entries = Object.entries(map);
    const keys = entries.flatMap(([id, key]) => (this.hasHash(key) ? [{ id, key }] : []));
    if (keys.length < entries.length || !(keys.length > 1 || /\d/.test(keys[0]?.id ?? ""))) return undefined;
    if (keys.some(({ key }) => this.holdsList(key, 0))) return undefined;
    const hasId = (key: JsonObject): boolean =>
      Object.keys(key).some((name) => /^(_|key)?id$/.test(normalise(name)));
    // A name that is the secret itself must not become the ID, which reaches the log.
    return keys.map(({ id, key }) =>
      hasId(key) || hash("sha256", id) === this.digestOf(key) ? key : { id, ...key },
    );
  }

  /** Reads a header and rows that are lists. A row of the wrong length stays a list, and is reported as invalid. */
  private tableOf(header: unknown, rows: unknown): unknown[] | undefined {
    if (!Array.isArray(header) || !header.every((name) => typeof name === "string")) return undefined;
    if (!Array.isArray(rows) || !Array.isArray(rows[0]) || this.sorter.hashIndex(header) === -1)
      return undefined;
    return rows.map((row: unknown) =>
      Array.isArray(row) && row.length === header.length
        ? Object.fromEntries(header.map((name, index) => [name, row[index]]))
        : row,
    );
  }
}
