import { TimeIndex } from "./time-index.js";

/** More than any one event adds, so a backlog shrinks; and few enough that no event stalls the process. */
export const maxSweptPerEvent = 1000;

/** Values that each have an end, after which a sweep frees them. */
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

/** One string for a key of a tenant. Either may hold any separator, so the first says how long it is. */
export function tenantKey(tenant: string, key: string): string {
  return `${tenant.length}:${tenant}${key}`;
}
