import { rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Database from "libsql";
import { LRUCache } from "lru-cache";
import type { z } from "zod";

/** Increase this whenever the tables or the terms change. An index with another version is rebuilt. */
const version = 1;

/** A row number is the entry's time followed by this many bits, so that row order is time order. */
export const slotBits = 21n;

const ftsOptions = "words, content = '', contentless_delete = 1, detail = none, tokenize = ascii";

const schema = `
  CREATE TABLE origin (version INTEGER NOT NULL, log TEXT NOT NULL);
  CREATE TABLE checkpoints (partition TEXT PRIMARY KEY, head TEXT NOT NULL, trimmedTo INTEGER NOT NULL);
  CREATE TABLE entries (
    n INTEGER PRIMARY KEY, time INTEGER NOT NULL,
    log TEXT NOT NULL, partition TEXT NOT NULL, counter INTEGER NOT NULL, ordinal INTEGER NOT NULL,
    id TEXT NOT NULL, correlationId TEXT, tenant TEXT NOT NULL, caller TEXT NOT NULL, action TEXT NOT NULL,
    issuer TEXT, subject TEXT, subjectId INTEGER, key TEXT, otherKeys TEXT,
    success INTEGER NOT NULL, errorCode TEXT, metadata TEXT
  );
  CREATE INDEX bySubject ON entries (subjectId) WHERE subjectId IS NOT NULL;
  CREATE VIRTUAL TABLE terms USING fts5 (${ftsOptions});
  CREATE TABLE subjects (subjectId INTEGER PRIMARY KEY, folded TEXT NOT NULL UNIQUE);
  CREATE VIRTUAL TABLE tails USING fts5 (${ftsOptions});
  CREATE VIRTUAL TABLE tailList USING fts5vocab (tails, instance);
`;

export type Value = string | number | bigint | null;

/** The index does not match the log, and must be rebuilt. */
export class IndexCorruptError extends Error {}

export function isIndexCorrupt(error: unknown): error is Error {
  const code = error instanceof Error && "code" in error ? String(error.code) : "";
  return error instanceof IndexCorruptError || /^SQLITE_(CORRUPT|NOTADB)/.test(code);
}

function fileIn(folder: string): string {
  return join(folder, "index.sqlite");
}

export function removeIndex(folder: string): void {
  for (const suffix of ["", "-wal", "-shm"]) rmSync(fileIn(folder) + suffix, { force: true });
}

/** The index's SQLite file. Every call blocks, so only the index's own process opens it. */
export class IndexFile {
  private readonly path: string;
  private readonly inode: bigint | undefined;
  private readonly db: Database.Database;
  private readonly statements = new LRUCache<string, Database.Statement>({ max: 256 });

  /** `log` is the ID of the log that the index must belong to. */
  constructor(folder: string, log: string) {
    this.path = fileIn(folder);
    // Create the file first, because SQLite would make it readable by everyone. SQLite gives its other files
    // the same mode.
    writeFileSync(this.path, "", { flag: "a", mode: 0o600 });
    this.inode = this.inodeNow();
    this.db = new Database(this.path, { timeout: 1000 });
    // With `synchronous = NORMAL`, a power cut may undo the last transactions. Their checkpoints are undone
    // too, so those commits are indexed again.
    this.db.exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = ON;
      PRAGMA cache_size = -32000; PRAGMA wal_autocheckpoint = 10000; PRAGMA journal_size_limit = 67108864`);
    const tables = this.first("SELECT group_concat(name) FROM sqlite_schema")?.split(",");
    if (tables === undefined) {
      this.atomically(() => {
        this.db.exec(schema);
        this.run("INSERT INTO origin VALUES (?, ?)", [version, log]);
      });
    } else if (!tables.includes("origin") || this.first("SELECT version FROM origin") !== String(version)) {
      throw new IndexCorruptError("it is of another release");
    } else if (this.first("SELECT log FROM origin") !== log)
      throw new IndexCorruptError("the log was restored or replaced");
  }

  /** Throws if the file was deleted or replaced. SQLite would keep using the unlinked file. */
  assertInPlace(): void {
    if (this.inodeNow() !== this.inode) throw new IndexCorruptError("its file was deleted");
  }

  /** Returns the number of the row that was last inserted. */
  run(sql: string, values: readonly Value[] = []): number | bigint {
    return this.prepared(sql).run(values).lastInsertRowid;
  }

  /** The first column of each row, as text: row numbers are too large for a JavaScript number. */
  column(sql: string, values: readonly Value[] = []): string[] {
    return this.prepared(sql)
      .all(values)
      .flatMap((row) => textOf(row) ?? []);
  }

  /** Like `column`, for a query that returns at most one row. */
  first(sql: string, values: readonly Value[] = []): string | undefined {
    return textOf(this.prepared(sql).get(values));
  }

  atomically<T>(work: () => T): T {
    this.db.exec("BEGIN IMMEDIATE");
    try {
      const result = work();
      this.db.exec("COMMIT");
      return result;
    } catch (error) {
      // After some failures, such as a full disk, SQLite has rolled back by itself.
      if (this.db.inTransaction) this.db.exec("ROLLBACK");
      throw error;
    }
  }

  private prepared(sql: string): Database.Statement {
    const known = this.statements.get(sql);
    if (known !== undefined) return known;
    const statement = this.db.prepare(sql);
    if (sql.startsWith("SELECT")) statement.safeIntegers().raw();
    this.statements.set(sql, statement);
    return statement;
  }

  private inodeNow(): bigint | undefined {
    return statSync(this.path, { bigint: true, throwIfNoEntry: false })?.ino;
  }
}

function textOf(row: unknown): string | undefined {
  return Array.isArray(row) && row[0] !== null ? String(row[0]) : undefined;
}

/**
 * Parses a row that was selected as JSON. Rows are read that way because the driver truncates text at a NUL.
 */
export function parseRow<T>(schema: z.ZodType<T>, json: string): T {
  try {
    return schema.parse(JSON.parse(json));
  } catch {
    throw new IndexCorruptError("a row is unreadable");
  }
}
