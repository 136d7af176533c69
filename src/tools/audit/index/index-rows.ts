import { LRUCache } from "lru-cache";
import { type Commit, type Head, headOf, headSchema } from "../../../engine/log/commit.js";
import { type AuditRecord, foldCase, otherKeysOf, recordOf } from "../read/record.js";
import { type IndexFile, parseRow, slotBits } from "./database.js";
import { compositeTermsOf, distinctTermsOf, suffixesOf } from "./terms.js";

const rowsPerTrim = 2000;

/** The first row number of a millisecond. */
export function firstRowNumberAt(time: number): bigint {
  return BigInt(time) << slotBits;
}

/** Writes the index. Rows and their partition's checkpoint are updated in the same transaction. */
export class IndexRows {
  private readonly compositeTerms = new LRUCache<string, string>({
    maxSize: 10_000,
    sizeCalculation: () => 1,
  });

  constructor(private readonly file: IndexFile) {}

  /** The last indexed commit of a partition. */
  checkpoint(partition: string): Head | undefined {
    const head = this.file.first("SELECT head FROM checkpoints WHERE partition = ?", [partition]);
    return head === undefined ? undefined : parseRow(headSchema, head);
  }

  /**
   * Indexes one partition's next commits. Commits up to the counter `trimmed` add no rows, and only advance
   * the checkpoint.
   */
  add(commits: readonly Commit[], trimmed: number): void {
    const last = commits.at(-1);
    if (last === undefined) return;
    this.file.atomically(() => {
      const kept = commits.filter(({ counter }) => counter > trimmed);
      const subjectIds = this.registerSubjects(kept);
      for (const commit of kept) this.insert(commit, subjectIds);
      this.file.run(
        "INSERT INTO checkpoints VALUES (?, ?, 0) ON CONFLICT DO UPDATE SET head = excluded.head",
        [last.partition, JSON.stringify(headOf(last))],
      );
    });
  }

  /**
   * Deletes one batch of a partition's entries up to its compaction snapshot. Returns true when none are
   * left.
   */
  trim(partition: string, base: Head): boolean {
    const { file } = this;
    return file.atomically(() => {
      const from = file.first("SELECT trimmedTo FROM checkpoints WHERE partition = ?", [partition]);
      if (from === undefined) return true;
      const rowNumbers = file.column(
        "SELECT n FROM entries WHERE n >= ? AND n < ? AND partition = ? AND counter <= ? ORDER BY n LIMIT ?",
        [BigInt(from), firstRowNumberAt(base.time + 1), partition, base.counter, rowsPerTrim],
      );
      const subjectIds = new Set<string>();
      for (const n of rowNumbers.map(BigInt)) {
        const subjectId = file.first("SELECT subjectId FROM entries WHERE n = ?", [n]);
        if (subjectId !== undefined) subjectIds.add(subjectId);
        file.run("DELETE FROM entries WHERE n = ?", [n]);
        file.run("DELETE FROM terms WHERE rowid = ?", [n]);
      }
      for (const id of Array.from(subjectIds, BigInt)) {
        if (file.first("SELECT 1 FROM entries WHERE subjectId = ? LIMIT 1", [id])) continue;
        file.run("DELETE FROM subjects WHERE subjectId = ?", [id]);
        file.run("DELETE FROM tails WHERE rowid = ?", [id]);
      }
      const stoppedAt = rowNumbers[rowsPerTrim - 1];
      const trimmedTo = stoppedAt === undefined ? firstRowNumberAt(base.time) : BigInt(stoppedAt);
      file.run("UPDATE checkpoints SET trimmedTo = ? WHERE partition = ?", [trimmedTo, partition]);
      return stoppedAt === undefined;
    });
  }

  /**
   * Returns an ID for each subject in the commits. A subject's suffixes are indexed only once, when it is
   * first seen.
   */
  private registerSubjects(commits: readonly Commit[]): Map<string, bigint> {
    const { file } = this;
    const ids = new Map<string, bigint>();
    for (const { audit } of commits.flatMap(({ entries }) => entries)) {
      if (!audit?.subject || ids.has(audit.subject)) continue;
      const folded = foldCase(audit.subject);
      const known = file.first("SELECT subjectId FROM subjects WHERE folded = ?", [folded]);
      const id = BigInt(known ?? file.run("INSERT INTO subjects (folded) VALUES (?)", [folded]));
      if (known === undefined)
        file.run("INSERT INTO tails (rowid, words) VALUES (?, ?)", [id, suffixesOf(folded)]);
      ids.set(audit.subject, id);
    }
    return ids;
  }

  private insert({ log, partition, counter, time, entries }: Commit, subjectIds: Map<string, bigint>): void {
    const { file } = this;
    // Another partition may have a commit of the same millisecond.
    const taken = file.first("SELECT max(n) FROM entries WHERE n >= ? AND n < ?", [
      firstRowNumberAt(time),
      firstRowNumberAt(time + 1),
    ]);
    let n = taken === undefined ? firstRowNumberAt(time) : BigInt(taken) + 1n;
    for (const [ordinal, entry] of entries.entries()) {
      const record = recordOf({ time, position: "", ...entry });
      const { id, correlationId, tenant, caller, action, issuer, subject, key, errorCode, metadata } = record;
      const otherKeys = otherKeysOf(entry);
      const row = [
        ...[n, time, log, partition, counter, ordinal, id, correlationId, tenant, caller, action, issuer],
        ...[subject, subjectIds.get(subject ?? ""), key, otherKeys[0] && JSON.stringify(otherKeys)],
        ...[Number(record.success), errorCode, metadata && JSON.stringify(metadata)],
      ];
      file.run(
        "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        row.map((value) => value ?? null),
      );
      const words = this.cachedCompositeTermsOf(record) + distinctTermsOf(record, otherKeys);
      file.run("INSERT INTO terms (rowid, words) VALUES (?, ?)", [n++, words]);
    }
  }

  private cachedCompositeTermsOf(record: AuditRecord): string {
    const cacheKey = `${record.caller} ${record.action} ${record.errorCode} ${record.tenant}`;
    const cached = this.compositeTerms.get(cacheKey);
    if (cached !== undefined) return cached;
    const terms = compositeTermsOf(record);
    this.compositeTerms.set(cacheKey, terms);
    return terms;
  }
}
