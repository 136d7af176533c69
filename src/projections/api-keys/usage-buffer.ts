import type { KeyUse } from "../../actors/api-keys/key-usage.js";

/**
 * Times are stored as seconds since 2025. For decades these fit V8's small integers, which need no
 * allocation.
 */
const epochSeconds = Date.UTC(2025, 0) / 1000;

/**
 * The part of a key's index entry that tracks usage. The time is stored on the entry itself, because a check
 * has just loaded that object into the CPU cache.
 */
export interface UsageEntry {
  readonly tenant: string;
  readonly key: { readonly id: string };
  /** The last use, in seconds since `epochSeconds`. It is 0 while the key is not in the buffer. */
  usedAt: number;
}

/** The keys that have been used but not yet reported. A key appears once, however often it is used. */
export class UsageBuffer {
  private readonly used: UsageEntry[] = [];
  private second = 1;

  get size(): number {
    return this.used.length;
  }

  /** Sets the time at which later uses are recorded, so that a check need not read the clock. */
  tick(now: number): void {
    this.second = (now / 1000 - epochSeconds) | 0 || 1;
  }

  record(key: UsageEntry): void {
    if (key.usedAt === 0) this.used.push(key);
    key.usedAt = this.second;
  }

  /**
   * Removes up to `max` of the oldest entries. Returns their uses, grouped by tenant and accurate to a
   * second.
   */
  take(max: number): Map<string, KeyUse[]> {
    const byTenant = new Map<string, KeyUse[]>();
    for (const entry of this.used.splice(0, max)) {
      const uses = byTenant.get(entry.tenant) ?? [];
      byTenant.set(entry.tenant, uses);
      uses.push({ id: entry.key.id, at: (entry.usedAt + epochSeconds) * 1000 });
      entry.usedAt = 0;
    }
    return byTenant;
  }
}
