import { LatchlogError } from "../../engine/base/errors.js";
import type { StateKey } from "../../engine/model/mirror.js";
import type { Freshness } from "../../engine/model/projection.js";

/** A value for each key of each tenant. A tenant with none takes no memory. */
export class ByTenant<Value> {
  private readonly tenants = new Map<string, Map<string, Value>>();

  get(tenant: string, key: string): Value | undefined {
    return this.tenants.get(tenant)?.get(key);
  }

  /** No value removes the key. */
  set({ tenant, key }: StateKey, value: Value | undefined): void {
    const values = this.tenants.get(tenant) ?? new Map<string, Value>();
    if (value === undefined) values.delete(key);
    else values.set(key, value);
    if (values.size === 0) this.tenants.delete(tenant);
    else this.tenants.set(tenant, values);
  }

  valuesOf(tenant: string): Iterable<Value> {
    return this.tenants.get(tenant)?.values() ?? [];
  }
}

/** A follower of one tenant needs no `tenant`; a follower of all does. */
export interface InTenant {
  readonly tenant?: string | undefined;
}

/** The tenant that a read is about, once the model is known to be fresh. It is never guessed. */
export function freshTenant(freshness: Freshness, where: InTenant | undefined): string {
  freshness.assertFresh();
  const tenant = where?.tenant ?? freshness.tenant;
  if (tenant !== undefined) return tenant;
  throw new LatchlogError("tenant_required", "this follower reads every tenant; say which one is meant");
}
