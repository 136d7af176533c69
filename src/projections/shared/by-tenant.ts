import { LatchlogError } from "../../engine/base/errors.js";
import type { Freshness, StateKey } from "../../engine/model/projection.js";

/** A map keyed by tenant and then by key. A tenant with no values takes no memory. */
export class ByTenant<Value> {
  private readonly tenants = new Map<string, Map<string, Value>>();

  get(tenant: string, key: string): Value | undefined {
    return this.tenants.get(tenant)?.get(key);
  }

  /** Sets the value, or removes the key if the value is undefined. */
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

/** Selects the tenant that a read applies to. */
export interface InTenant {
  /** Default: the follower's or the client's tenant. A follower of all tenants requires it. */
  readonly tenant?: string | undefined;
}

/** Returns the tenant that a read applies to. It throws if the model is stale, or if no tenant is known. */
export function freshTenant(freshness: Freshness, where: InTenant | undefined): string {
  freshness.assertFresh();
  const tenant = where?.tenant ?? freshness.tenant;
  if (tenant !== undefined) return tenant;
  throw new LatchlogError("tenant_required", "this follower reads every tenant; say which one is meant");
}
