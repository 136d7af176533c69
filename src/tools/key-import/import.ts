import { hash } from "node:crypto";
import pLimit from "p-limit";
import { apiKey } from "../../actors/api-keys/api-key.js";
import { type KeyUse, keyUsage, usageBatches } from "../../actors/api-keys/key-usage.js";
import { authLimits } from "../../actors/shared/limits.js";
import type { Latch } from "../../client/latch.js";
import { asError, hasCode, ignore, LatchlogError, quote } from "../../engine/base/errors.js";
import { earliestInstant, looksLikeSeconds } from "../../engine/base/schemas.js";
import { RefusedError } from "../../engine/client/errors.js";
import { type ExistingKeys, readExistingKeys } from "./existing-keys.js";
import { type ForeignKey, keyOf, type TimeReader, withEarlyTimesAsText } from "./key.js";
import { ColumnSorter, type ImportRow } from "./row.js";

/** Enough to fill commits, and few enough to leave room in a partition's queue for users who are signing in. */
const maxCommandsInFlight = 1000;

export interface ImportOptions {
  /** The tenant for keys that name none. */
  readonly tenant: string;
  /** Whether `tenant` also applies when the tenant column is present but blank, which may be a mistake. */
  readonly fillsBlankTenants: boolean;
  readonly dryRun: boolean;
  readonly ignoredColumns: readonly string[];
  readonly readTime: TimeReader;
  onBadRow(where: string, problem: string): void;
  onProgress(rows: number): void;
}

/** Each row is counted under one outcome. A new key that is already revoked counts as `created`. */
export interface ImportCounts {
  rows: number;
  created: number;
  revoked: number;
  unchanged: number;
  bad: number;
}

/** Imports another system's API keys. It is idempotent, so it is safe to run again after an interruption. */
export async function importKeys(
  latch: Latch,
  rows: AsyncIterable<ImportRow>,
  options: ImportOptions,
): Promise<ImportCounts & { passedOver: string[] }> {
  const run = new KeyImport(latch, await readExistingKeys(latch), options);
  try {
    for await (const row of rows) await run.importRow(row);
    await run.sendUses();
  } finally {
    await run.drain();
  }
  return { ...run.counts, passedOver: [...run.sorter.passedOver] };
}

/**
 * One run of an import. It validates each row, and sends a command for each key that is new or newly revoked.
 */
class KeyImport {
  readonly counts: ImportCounts = { rows: 0, created: 0, revoked: 0, unchanged: 0, bad: 0 };
  readonly sorter: ColumnSorter;
  private readonly limit = pLimit(maxCommandsInFlight);
  private firstCommand: Promise<void> | undefined;
  private failure: Error | undefined;
  private uses = new Map<string, KeyUse[]>();
  private useCount = 0;

  constructor(
    private readonly latch: Latch,
    private readonly existing: ExistingKeys,
    private readonly options: ImportOptions,
  ) {
    this.sorter = new ColumnSorter(options.ignoredColumns);
  }

  async importRow(row: ImportRow): Promise<void> {
    this.options.onProgress(++this.counts.rows);
    if (row.kind === "unreadable") return this.reject(row.where, row.problem);
    let key: ResolvedKey;
    try {
      key = this.read(row.fields);
    } catch (error) {
      if (!(error instanceof LatchlogError)) throw error;
      if (error.code !== "invalid_columns") return this.reject(row.where, error.message);
      throw new LatchlogError(error.code, `${row.where}: ${error.message}`);
    }
    await this.sendKey(row.where, key);
    this.bufferUse(key);
    if (this.useCount >= authLimits.usesPerRound) await this.sendUses();
  }

  async sendUses(): Promise<void> {
    const { uses } = this;
    [this.uses, this.useCount] = [new Map(), 0];
    for (const [tenant, ofTenant] of uses) {
      for (const { key, data } of usageBatches(ofTenant)) {
        await this.start(() => this.latch.actor(keyUsage, key).record(data, { tenant }));
      }
    }
  }

  /** Waits for every command in flight, and throws the first failure. Call it once, at the end. */
  async drain(): Promise<void> {
    // At a concurrency of 1, this task starts only after all the others have finished.
    this.limit.concurrency = 1;
    await this.limit(ignore);
    if (this.failure) throw this.failure;
  }

  /**
   * Resolves once the command has started, so that rows are read no faster than they are sent. After one command
   * has failed, it throws that failure and starts no more.
   */
  private async start(command: () => Promise<unknown>): Promise<void> {
    // The first command runs alone. If it is forbidden, the log then gets one refusal instead of a thousand.
    await this.firstCommand;
    await new Promise<void>((onStart) => {
      const finished = this.limit(async () => {
        onStart();
        try {
          if (!this.failure) await command();
        } catch (error) {
          this.failure ??= asError(error);
        }
      });
      this.firstCommand ??= finished;
    });
    if (this.failure) throw this.failure;
  }

  private read(fields: Iterable<readonly [string, unknown]>): ResolvedKey {
    const { existing, options } = this;
    const cells = this.sorter.sort(fields);
    const key = keyOf(cells, options.readTime);
    if (key.tenant === undefined && "tenant_id" in cells && !options.fillsBlankTenants) {
      throw new LatchlogError("invalid_input", "tenant_id: is blank; fill it in, or pass --tenant");
    }
    const tenant = key.tenant ?? options.tenant;
    const existingId = existing.idsByHash.get(tenant, key.data.hash);
    const id = key.id ?? existingId ?? `key_${hash("sha256", key.data.hash).slice(0, 32)}`;
    if (existingId !== undefined && existingId !== id) {
      throw new LatchlogError("conflict", `key_hash: the key ${quote(existingId)} has this hash`);
    }
    if (existingId === undefined && existing.hashes.get(tenant, id) !== undefined) {
      throw new LatchlogError("hash_mismatch", "id: a key with this ID exists, and has another hash");
    }
    return { ...key, tenant, id };
  }

  private async sendKey(where: string, { tenant, id, data }: ResolvedKey): Promise<void> {
    const { existing } = this;
    const created = existing.hashes.get(tenant, id) === undefined;
    const revoked = data.revokedAt !== undefined && !existing.revoked.get(tenant, id);
    existing.add({ tenant, key: id }, data.hash);
    if (revoked) existing.revoked.set({ tenant, key: id }, true);
    if (this.options.dryRun || !(created || revoked)) return this.count({ created, revoked });
    await this.start(async () => {
      try {
        this.count(await this.latch.actor(apiKey, id).import(withEarlyTimesAsText(data), { tenant }));
      } catch (error) {
        // Stop the import on these errors. The row did not cause them, and later rows would fail in the same
        // way.
        if (hasCode(error, "forbidden") || hasCode(error, "overloaded")) throw error;
        if (!(error instanceof RefusedError)) throw error;
        this.reject(where, error.message);
      }
    });
  }

  private bufferUse({ tenant, id, lastUsedAt: at = 0 }: ResolvedKey): void {
    if (this.options.dryRun || at <= (this.existing.lastUsed.get(tenant, id) ?? 0)) return;
    const uses = this.uses.get(tenant) ?? [];
    this.uses.set(tenant, uses);
    // Clamp a time from before 1978. Usage reports accept only numbers, and would refuse such a small one as
    // seconds.
    uses.push({ id, at: looksLikeSeconds(at) ? earliestInstant : at });
    this.useCount++;
  }

  private count({ created, revoked }: { created: boolean; revoked: boolean }): void {
    this.counts[created ? "created" : revoked ? "revoked" : "unchanged"]++;
  }

  private reject(where: string, problem: string): void {
    this.counts.bad++;
    this.options.onBadRow(where, problem);
  }
}

type ResolvedKey = ForeignKey & { readonly tenant: string; readonly id: string };
