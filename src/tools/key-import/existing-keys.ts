import { apiKey } from "../../actors/api-keys/api-key.js";
import { type KeyUse, keyUsage } from "../../actors/api-keys/key-usage.js";
import type { Latch } from "../../client/latch.js";
import type { StateKey } from "../../engine/model/projection.js";
import { defineProjection } from "../../engine/model/projection.js";
import { ByTenant } from "../../projections/shared/by-tenant.js";

/**
 * A read model of the API keys that Latchlog already has. An import uses it to skip keys that need no change.
 */
export class ExistingKeys {
  readonly hashes = new ByTenant<string>();
  readonly idsByHash = new ByTenant<string>();
  readonly revoked = new ByTenant<true>();
  readonly lastUsed = new ByTenant<number>();

  add(stateKey: StateKey, hash: string): void {
    this.hashes.set(stateKey, hash);
    this.idsByHash.set({ tenant: stateKey.tenant, key: hash }, stateKey.key);
  }
}

function add(existing: ExistingKeys, { hash }: { hash: string }, stateKey: StateKey): void {
  existing.add(stateKey, hash);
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
        Revoked: (existing, _, stateKey) => existing.revoked.set(stateKey, true),
      },
      seed(existing, key, stateKey) {
        add(existing, key, stateKey);
        if (key.status === "revoked") existing.revoked.set(stateKey, true);
      },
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
