import { hash } from "node:crypto";
import pLimit from "p-limit";
import { apiKey } from "../../actors/api-keys/api-key.js";
import { type KeyUse, keyUsage, usageBatches } from "../../actors/api-keys/key-usage.js";
import { authLimits } from "../../actors/shared/limits.js";
import type { Latch } from "../../client/latch.js";
import { asError, hasCode, ignore, LatchlogError, quote } from "../../engine/base/errors.js";
import { nestsTooDeep } from "../../engine/base/json.js";
import { earliestInstant, looksLikeSeconds } from "../../engine/base/schemas.js";
import { RefusedError } from "../../engine/client/errors.js";
import { toolLimits } from "../limits.js";
import { type ExistingKey, type ExistingKeys, readExistingKeys } from "./existing-keys.js";
import {
  caveatsOf,
  type ForeignKey,
  hashOf,
  type KeyData,
  keyOf,
  tenantOf,
  withEarlyTimesAsText,
} from "./key.js";
import type { Cells, ColumnSorter, ImportRow } from "./row.js";
import { type Standing, standingOf, strictest } from "./standing.js";
import type { TimeReader } from "./time.js";

/** Enough to fill commits, and few enough to leave room in a partition's queue for users who are signing in. */
const maxCommandsInFlight = 1000;

export interface ImportOptions {
  /** The tenant for keys that name none. */
  readonly tenant: string;
  /** Whether `tenant` also applies when the tenant column is present but blank, which may be a mistake. */
  readonly fillsBlankTenants: boolean;
  readonly dryRun: boolean;
  readonly sorter: ColumnSorter;
  readonly scopeSeparator: string | undefined;
  readonly readTime: TimeReader;
  onBadRow(where: string, problem: string): void;
  onProgress(rows: number): void;
}

/** Each row is counted under one outcome. A new key that is already revoked or disabled counts as `created`. */
export interface ImportCounts {
  rows: number;
  created: number;
  revoked: number;
  disabled: number;
  unchanged: number;
  bad: number;
}

/** Imports another system's API keys. It is idempotent, so it is safe to run again after an interruption. */
export async function importKeys(
  latch: Latch,
  rows: AsyncIterable<ImportRow>,
  options: ImportOptions,
): Promise<ImportCounts & { caveats: ReadonlyMap<string, number> }> {
  const run = new KeyImport(latch, await readExistingKeys(latch), options);
  try {
    for await (const row of heldUntilMatched(rows, options.sorter)) await run.importRow(row);
    await run.sendUses();
    options.sorter.checkMatched();
  } finally {
    await run.drain();
  }
  return { ...run.counts, caveats: run.caveats };
}

/**
 * Holds rows back until every name in `--column` has been seen, so that a mistyped name stops the import before it
 * writes. Past `importLookaheadChars` it lets the rows through.
 */
async function* heldUntilMatched(
  rows: AsyncIterable<ImportRow>,
  sorter: ColumnSorter,
): AsyncGenerator<ImportRow> {
  const held: ImportRow[] = [];
  let chars = 0;
  const isHolding = (): boolean => sorter.unmatched.size > 0 && chars <= toolLimits.importLookaheadChars;
  for await (const row of rows) {
    held.push(row);
    if (isHolding()) {
      if (row.kind === "fields") cellsOf(row, sorter);
      chars += nestsTooDeep(row) ? toolLimits.importRowChars : JSON.stringify(row).length;
    }
    if (!isHolding()) yield* held.splice(0);
  }
  if (isHolding()) sorter.checkMatched();
}

function cellsOf({ where, fields }: ImportRow & { kind: "fields" }, sorter: ColumnSorter): Cells {
  const cells = attempt(() => sorter.sort(fields));
  if (cells instanceof LatchlogError) throw new LatchlogError(cells.code, `${where}: ${cells.message}`);
  return cells;
}

/**
 * One run of an import. It validates each row, and sends a command for each key that is new or has stopped working.
 */
class KeyImport {
  readonly counts: ImportCounts = { rows: 0, created: 0, revoked: 0, disabled: 0, unchanged: 0, bad: 0 };
  /** The number of keys to which each caveat applies. */
  readonly caveats = new Map<string, number>();
  private readonly limit = pLimit(maxCommandsInFlight);
  private firstCommand: Promise<void> | undefined;
  private failure: Error | undefined;
  private uses = new Map<string, KeyUse[]>();
  private useCount = 0;

  constructor(
    private readonly latch: Latch,
    private readonly existing: ExistingKeys,
    private readonly options: ImportOptions,
  ) {}

  async importRow(row: ImportRow): Promise<void> {
    this.options.onProgress(++this.counts.rows);
    if (row.kind === "unreadable") return this.reject(row.where, row.problem);
    const cells = cellsOf(row, this.options.sorter);
    const key = attempt(() => this.read(cells));
    if (key instanceof LatchlogError) return this.rejectButStop(row.where, key.message, cells);
    for (const caveat of caveatsOf(cells, key)) this.caveats.set(caveat, (this.caveats.get(caveat) ?? 0) + 1);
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

  private read(cells: Cells): ResolvedKey {
    const { existing, options } = this;
    const key = keyOf(cells, options.readTime, options.scopeSeparator);
    const tenant = this.tenantFor(cells);
    const existingId = existing.byHash.get(tenant, key.data.hash)?.id;
    const id = key.id ?? existingId ?? `key_${hash("sha256", key.data.hash).slice(0, 32)}`;
    if (existingId !== undefined && existingId !== id) {
      throw new LatchlogError("conflict", `key_hash: the key ${quote(existingId)} has this hash`);
    }
    if (existingId === undefined && existing.byId.get(tenant, id) !== undefined) {
      throw new LatchlogError("hash_mismatch", "id: a key with this ID exists, and has another hash");
    }
    return { ...key, tenant, id };
  }

  private tenantFor(cells: Cells): string {
    const tenant = tenantOf(cells);
    if (tenant === undefined && "tenant_id" in cells && !this.options.fillsBlankTenants) {
      throw new LatchlogError("invalid_input", "tenant_id: is blank; fill it in, or pass --tenant");
    }
    return tenant ?? this.options.tenant;
  }

  private async sendKey(where: string, { tenant, id, data }: ResolvedKey): Promise<void> {
    const known = this.existing.byId.get(tenant, id);
    const stopped = stop(known ?? this.existing.add({ tenant, key: id }, data), data);
    const outcome = known === undefined ? "created" : (stopped ?? "unchanged");
    if (this.options.dryRun || outcome === "unchanged") {
      this.counts[outcome]++;
      return;
    }
    await this.start(async () => {
      try {
        const { created, revoked } = await this.send(tenant, id, data, stopped);
        this.counts[
          created ? "created" : revoked ? "revoked" : stopped === "disabled" ? stopped : "unchanged"
        ]++;
      } catch (error) {
        // Stop the import on these errors. The row did not cause them, and later rows would fail in the same
        // way.
        if (hasCode(error, "forbidden") || hasCode(error, "overloaded")) throw error;
        if (!(error instanceof RefusedError)) throw error;
        this.reject(where, error.message);
      }
    });
  }

  /** Reports an invalid row. If its readable cells say that an existing key is dead, it stops that key anyway. */
  private async rejectButStop(where: string, problem: string, cells: Cells): Promise<void> {
    const found = attempt(() => {
      const tenant = this.tenantFor(cells);
      return { tenant, key: this.existing.byHash.get(tenant, hashOf(cells)) };
    });
    if (found instanceof LatchlogError || found.key === undefined) return this.reject(where, problem);
    const { tenant, key } = found;
    const standing = strictest(
      cells.conditions.flatMap((cell) => {
        const read = attempt(() => standingOf(cell, this.options.readTime));
        return read instanceof LatchlogError ? [] : [read];
      }),
    );
    const stopped = stop(key, standing);
    if (stopped === undefined) return this.reject(where, problem);
    this.reject(where, `${problem} (the key ${quote(key.id)} is ${stopped} all the same)`);
    if (this.options.dryRun) return;
    await this.start(() =>
      this.send(tenant, key.id, { hash: key.hash, name: "", scopes: [], ...standing }, stopped),
    );
  }

  private send(
    tenant: string,
    id: string,
    data: KeyData,
    stopped: Stopped | undefined,
  ): Promise<{ created: boolean; revoked: boolean }> {
    const disabled = stopped === "disabled" || undefined;
    return this.latch.actor(apiKey, id).import(withEarlyTimesAsText({ ...data, disabled }), { tenant });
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

  private reject(where: string, problem: string): void {
    this.counts.bad++;
    this.options.onBadRow(where, problem);
  }
}

type ResolvedKey = ForeignKey & { readonly tenant: string; readonly id: string };

type Stopped = "revoked" | "disabled";

/**
 * Marks a key as revoked or disabled if the source says that it is dead, and returns the change. A key that has
 * expired only in the source is disabled, because an import does not edit a key's settings.
 */
function stop(key: ExistingKey, source: Standing): Stopped | undefined {
  const hasExpired = ({ expiresAt = Infinity }: Standing): boolean => expiresAt <= Date.now();
  const isDisabled = source.disabled || (hasExpired(source) && !hasExpired(key));
  const status = source.revokedAt !== undefined ? "revoked" : isDisabled ? "disabled" : undefined;
  if (status === undefined || key.status === status || key.status === "revoked") return undefined;
  key.status = status;
  return status;
}

/** Returns the result of `read`, or the error with which it refused its input. */
function attempt<Result>(read: () => Result): Result | LatchlogError {
  try {
    return read();
  } catch (error) {
    if (error instanceof LatchlogError) return error;
    throw error;
  }
}
