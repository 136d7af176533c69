import { TimeIndex } from "./time-index.js";

/** More than any one event adds, so a backlog shrinks; and few enough that no event stalls the process. */
export const sweptPerEvent = 1000;

/** Values that each have an end, after which a sweep frees them. */
export class TtlMap<Value> {
  private readonly held = new Map<string, { readonly value: Value; readonly until: number }>();
  private readonly ends = new TimeIndex();

  get size(): number {
    return this.held.size;
  }

  get(key: string, now: number): Value | undefined {
    const held = this.held.get(key);
    return held && now < held.until ? held.value : undefined;
  }

  set(key: string, value: Value, until: number): void {
    this.ends.move(key, this.held.get(key)?.until, until);
    this.held.set(key, { value, until });
  }

  sweep(time: number): void {
    let swept = 0;
    for (const { id, at } of this.ends.onFrom(undefined, time)) {
      this.ends.move(id, at, undefined);
      this.held.delete(id);
      if (++swept === sweptPerEvent) return;
    }
  }
}

/** One string for a key of a tenant. Either may hold any separator, so the first says how long it is. */
export function tenantKey(tenant: string, key: string): string {
  return `${tenant.length}:${tenant}${key}`;
}
