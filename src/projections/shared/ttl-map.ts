import { TimeIndex } from "./time-index.js";

/** This is more than one event can add, so a backlog shrinks. It is small enough not to stall the process. */
export const maxSweptPerEvent = 1000;

/** A map whose entries expire. `get` ignores an expired entry, and `sweep` frees its memory. */
export class TtlMap<Value> {
  private readonly entries = new Map<string, { readonly value: Value; readonly expiresAt: number }>();
  private readonly byExpiry = new TimeIndex();

  get size(): number {
    return this.entries.size;
  }

  get(key: string, now: number): Value | undefined {
    const entry = this.entries.get(key);
    return entry && now < entry.expiresAt ? entry.value : undefined;
  }

  set(key: string, value: Value, expiresAt: number): void {
    this.byExpiry.move(key, this.entries.get(key)?.expiresAt, expiresAt);
    this.entries.set(key, { value, expiresAt });
  }

  sweep(time: number): void {
    let swept = 0;
    for (const { id, at } of this.byExpiry.ascending(undefined, time)) {
      this.byExpiry.move(id, at, undefined);
      this.entries.delete(id);
      if (++swept === maxSweptPerEvent) return;
    }
  }
}

/**
 * Joins a tenant and a key into one map key. It uses a length prefix, because either may contain any
 * separator.
 */
export function tenantKey(tenant: string, key: string): string {
  return `${tenant.length}:${tenant}${key}`;
}
