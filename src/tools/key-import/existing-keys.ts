import { type ApiKeyState, apiKey } from "../../actors/api-keys/api-key.js";
import { type KeyUse, keyUsage } from "../../actors/api-keys/key-usage.js";
import type { Latch } from "../../client/latch.js";
import { invariant } from "../../engine/base/errors.js";
import type { StateKey } from "../../engine/model/projection.js";
import { defineProjection } from "../../engine/model/projection.js";
import { ByTenant } from "../../projections/shared/by-tenant.js";

/** What an import needs to know about a key that Latchlog already has. */
export interface ExistingKey {
  readonly id: string;
  readonly hash: string;
  status: ApiKeyState["status"];
  expiresAt: number | undefined;
}

/**
 * A read model of the API keys that Latchlog already has. An import uses it to skip keys that need no change.
 */
export class ExistingKeys {
  readonly byId = new ByTenant<ExistingKey>();
  readonly byHash = new ByTenant<ExistingKey>();
  readonly lastUsed = new ByTenant<number>();

  add(stateKey: StateKey, { hash, expiresAt, status = "active" }: NewKey): ExistingKey {
    const key = { id: stateKey.key, hash, status, expiresAt };
    this.byId.set(stateKey, key);
    this.byHash.set({ tenant: stateKey.tenant, key: hash }, key);
    return key;
  }

  update({ tenant, key: id }: StateKey, changes: Partial<ExistingKey>): void {
    const key = this.byId.get(tenant, id);
    invariant(key !== undefined, "a key is created before it changes");
    Object.assign(key, changes);
  }
}

type NewKey = Pick<ApiKeyState, "hash" | "expiresAt"> & Partial<Pick<ApiKeyState, "status">>;

function add(existing: ExistingKeys, key: NewKey, stateKey: StateKey): void {
  existing.add(stateKey, key);
}

function use(existing: ExistingKeys, { uses }: { uses: readonly KeyUse[] }, { tenant }: StateKey): void {
  for (const { id, at } of uses) existing.lastUsed.set({ tenant, key: id }, at);
}

const existingKeysProjection = defineProjection({
  name: "importLedger",
  initial: () => new ExistingKeys(),
  folds: (fold) => [
    fold(apiKey, {
      on: {
        Created: add,
        Imported: add,
        Updated(existing, { expiresAt }, stateKey) {
          if (expiresAt !== undefined) existing.update(stateKey, { expiresAt: expiresAt ?? undefined });
        },
        Rotated: (existing, { overlapEndsAt }, stateKey) =>
          existing.update(stateKey, { expiresAt: overlapEndsAt }),
        Disabled: (existing, _, stateKey) => existing.update(stateKey, { status: "disabled" }),
        Enabled: (existing, _, stateKey) => existing.update(stateKey, { status: "active" }),
        Revoked: (existing, _, stateKey) => existing.update(stateKey, { status: "revoked" }),
      },
      seed: add,
    }),
    fold(keyUsage, { on: { Used: use }, seed: use }),
  ],
  reads: (existing) => ({ whole: () => existing }),
});

/**
 * Returns a point-in-time copy that the caller may mutate. It is safe for the copy to become stale, because
 * the actor validates every import command.
 */
export async function readExistingKeys(latch: Latch): Promise<ExistingKeys> {
  const follower = await latch.follow(existingKeysProjection, { allTenants: true, serveStale: true });
  try {
    return follower.whole();
  } finally {
    await follower.close();
  }
}
