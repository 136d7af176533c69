import type { KeyUse } from "../../actors/api-keys/key-usage.js";

/** Seconds counted from here stay small integers for decades, which V8 stores without allocating. */
const epochSeconds = Date.UTC(2025, 0) / 1000;

/** A key's place in an index, which carries its own time: a check has just fetched it from memory anyway. */
export interface UsageEntry {
  readonly tenant: string;
  readonly key: { readonly id: string };
  /** 0 if it has not been used since it was last taken from the list. */
  usedAt: number;
}

/** The keys that have been used and not yet reported. Each is listed once, however often it is used. */
export class UsageBuffer {
  private readonly used: UsageEntry[] = [];
  private second = 1;

  get size(): number {
    return this.used.length;
  }

  /** Sets the time that uses are noted at, which spares each check a look at the clock. */
  tick(now: number): void {
    this.second = (now / 1000 - epochSeconds) | 0 || 1;
  }

  record(key: UsageEntry): void {
    if (key.usedAt === 0) this.used.push(key);
    key.usedAt = this.second;
  }

  /** Removes the `most` that have waited longest, and gives their times, to the second, by tenant. */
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
