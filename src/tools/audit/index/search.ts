import { z } from "zod";
import { LatchlogError } from "../../../engine/base/errors.js";
import { toolLimits } from "../../limits.js";
import { type AuditPage, cursorAt, type PageQuery, pagePositionOf } from "../read/page.js";
import { type Filter, foldCase, recordSchema } from "../read/record.js";
import { type IndexFile, parseRow, slotBits, type Value } from "./database.js";
import { firstRowNumberAt } from "./index-rows.js";
import { suffixRangesFor, termsFor } from "./terms.js";

/** The first time that no longer fits in a row number. */
const endOfTime = 2 ** (63 - Number(slotBits)) - 1;

/** Scanning this many entries costs about as much as looking up the entries of one subject. */
const rowsPerSubject = 4;

const positionSchema = z.tuple([z.int(), z.string(), z.int(), z.int()]);

/** `json_patch` drops null fields. Metadata is selected separately as text, so that it keeps its own nulls. */
const recordJson = `json_array(json_array(time, partition, counter, ordinal), metadata, json_patch('{}', json_object(
  'id', id, 'time', time, 'position', log || ':' || partition || ':' || counter, 'correlationId', correlationId,
  'tenant', tenant, 'caller', caller, 'action', action, 'issuer', issuer, 'subject', subject, 'key', key,
  'success', json(iif(success, 'true', 'false')), 'errorCode', errorCode)))`;
const rowSchema = z.tuple([positionSchema, z.string().nullable(), recordSchema]);

/**
 * Finds one page, in descending order of time, partition, counter and index within the commit. Rows of the
 * same millisecond are numbered in order of arrival instead. So all the rows in the page's first and last
 * milliseconds are read and then sorted.
 */
export function findPage(file: IndexFile, query: PageQuery): Pick<AuditPage, "items" | "next"> {
  const { limit, offset, since = 0, until = endOfTime } = query;
  const search = new Search(file, query);
  const after = query.after === undefined ? undefined : pagePositionOf(query.after);
  const start = (time: number): bigint => firstRowNumberAt(Math.min(time, endOfTime));
  const wanted = offset + limit + 1;

  const [time = endOfTime] = after ?? [];
  const atCursor = time >= since && time <= until ? search.newest(start(time), start(time + 1)) : [];
  const earlier = search.newest(start(since), start(Math.min(time, until + 1)), wanted);
  const edge = earlier[wanted - 1];
  const atEdge = edge === undefined ? [] : search.newest((edge >> slotBits) << slotBits, edge);

  const rowNumbers = file.column(
    `SELECT n FROM entries WHERE n IN (SELECT value FROM json_each(?))
     ${after ? "AND (time, partition, counter, ordinal) < (?, ?, ?, ?)" : ""}
     ORDER BY time DESC, partition DESC, counter DESC, ordinal DESC LIMIT ? OFFSET ?`,
    [`[${[atCursor, earlier, atEdge].flat()}]`, ...(after ?? []), limit + 1, offset],
  );
  return readPage(file, rowNumbers, limit);
}

function readPage(
  file: IndexFile,
  rowNumbers: readonly string[],
  limit: number,
): Pick<AuditPage, "items" | "next"> {
  const items: AuditPage["items"] = [];
  let [bytes, next] = [0, ""];
  for (const n of rowNumbers) {
    if (items.length === limit) return { items, next };
    const json = file.first(`SELECT ${recordJson} FROM entries WHERE n = ?`, [BigInt(n)]) ?? "";
    bytes += Buffer.byteLength(json);
    // Fail instead of returning a short page. A caller that pages by `offset` would skip the missing rows.
    if (bytes > toolLimits.auditPageBytes) {
      const problem = `the page takes over ${toolLimits.auditPageBytes} bytes`;
      throw new LatchlogError("too_large", `${problem}; ask with a limit of ${items.length}`);
    }
    const [position, metadata, record] = parseRow(rowSchema, json);
    if (metadata !== null) record.metadata = parseRow(recordSchema.shape.metadata, metadata);
    items.push(record);
    next = cursorAt(position);
  }
  return { items };
}

/** Finds the rows that pass one filter. */
class Search {
  private readonly terms: string;
  private readonly substring: string | undefined;
  private readonly conditions: string[] = [];
  private readonly values: Value[] = [];

  constructor(
    private readonly file: IndexFile,
    filter: Filter,
  ) {
    const { action, key, outcome, subjectContains } = filter;
    this.terms = termsFor(filter);
    this.substring = subjectContains && foldCase(subjectContains);
    for (const field of [
      "subject",
      "issuer",
      "caller",
      "tenant",
      "errorCode",
      "correlationId",
      "id",
    ] as const) {
      if (filter[field] !== undefined) this.require(`e.${field} = ?`, filter[field]);
    }
    if (action !== undefined) this.require("instr(e.action || '.', ?) = 1", `${action}.`);
    if (key !== undefined) {
      this.require("(e.key = ? OR ? IN (SELECT value FROM json_each(e.otherKeys)))", key, key);
    }
    if (outcome !== undefined) this.require("e.success = ?", Number(outcome === "ok"));
  }

  /**
   * Returns the newest `count` matching row numbers in the range [from, before), newest first. Without
   * `count`, returns them all.
   */
  newest(from: bigint, before: bigint, count?: number): bigint[] {
    const { substring } = this;
    if (substring === undefined || count === undefined) return this.scan(from, before, count ?? -1);
    // There are two ways to search for a substring. If many subjects contain it, scanning back from the
    // newest entry fills the page quickly. If few do, looking up those subjects' entries is faster. Alternate
    // between the two with a growing budget, so that the cost stays close to that of the cheaper one.
    let found: bigint[] = [];
    for (let subjects = 64, rest = before; ; subjects *= 4) {
      const lowerBound = this.lowerBound(from, rest, subjects * rowsPerSubject);
      found = found.concat(this.scan(lowerBound, rest, count - found.length));
      if (found.length === count || lowerBound === from) return found;
      rest = lowerBound;
      const ids = this.subjectsContaining(substring, subjects);
      if (ids !== undefined) return found.concat(this.rowsOfSubjects(ids, from, rest, count - found.length));
    }
  }

  private require(condition: string, ...values: Value[]): void {
    this.conditions.push(`AND ${condition}`);
    this.values.push(...values);
  }

  /** Builds the SQL that selects the rows in a range that have the filter's terms. */
  private candidates(from: bigint, before: bigint): { sql: string; values: Value[] } {
    const [table, match] = this.terms ? ["terms", "terms MATCH ? AND"] : ["entries", ""];
    return {
      sql: `${table} c WHERE ${match} c.rowid >= ? AND c.rowid < ?`,
      values: this.terms ? [this.terms, from, before] : [from, before],
    };
  }

  /** Returns the row number that is reached by going back `rows` candidates, or `from` if there are fewer. */
  private lowerBound(from: bigint, before: bigint, rows: number): bigint {
    const { sql, values } = this.candidates(from, before);
    const last = this.file.first(`SELECT c.rowid FROM ${sql} ORDER BY c.rowid DESC LIMIT 1 OFFSET ?`, [
      ...values,
      rows,
    ]);
    return last === undefined ? from : BigInt(last);
  }

  private scan(from: bigint, before: bigint, count: number): bigint[] {
    const { substring } = this;
    const { sql, values } = this.candidates(from, before);
    const containsPart = "AND instr((SELECT folded FROM subjects s WHERE s.subjectId = e.subjectId), ?)";
    return this.rowNumbers(
      `SELECT c.rowid AS n FROM ${sql}
       AND EXISTS (SELECT 1 FROM entries e WHERE e.n = c.rowid ${this.conditions.join(" ")} ${substring ? containsPart : ""})
       ORDER BY c.rowid DESC LIMIT ?`,
      [...values, ...this.values, ...(substring ? [substring] : []), count],
    );
  }

  /**
   * Returns a JSON array of the IDs of the subjects that contain `substring`, or undefined if there may be
   * more than `max`.
   */
  private subjectsContaining(substring: string, max: number): string | undefined {
    for (const range of suffixRangesFor(substring)) {
      const ids = this.file.first(
        `SELECT iif(count(*) <= ?, json_group_array(doc), NULL)
         FROM (SELECT doc FROM tailList WHERE term >= ? AND term <= ? LIMIT ?)`,
        [max, ...range, max + 1],
      );
      if (ids === undefined) continue;
      return this.file.first(
        `SELECT json_group_array(subjectId) FROM subjects
         WHERE subjectId IN (SELECT value FROM json_each(?)) AND instr(folded, ?)`,
        [ids, substring],
      );
    }
    return undefined;
  }

  private rowsOfSubjects(ids: string, from: bigint, before: bigint, count: number): bigint[] {
    return this.rowNumbers(
      `SELECT n FROM entries e INDEXED BY bySubject
       WHERE subjectId IS NOT NULL AND subjectId IN (SELECT value FROM json_each(?)) AND n >= ? AND n < ?
       ${this.conditions.join(" ")} ORDER BY n DESC LIMIT ?`,
      [ids, from, before, ...this.values, count],
    );
  }

  private rowNumbers(sql: string, values: readonly Value[]): bigint[] {
    return this.file.column(sql, values).map(BigInt);
  }
}
