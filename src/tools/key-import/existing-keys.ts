import { apiKey } from "../../actors/api-keys/api-key.js";
import { type KeyUse, keyUsage } from "../../actors/api-keys/key-usage.js";
import type { Latch } from "../../client/latch.js";
import type { StateKey } from "../../engine/model/projection.js";
import { defineProjection } from "../../engine/model/projection.js";
import { ByTenant } from "../../projections/shared/by-tenant.js";

/** What Latchlog already holds, as far as an import cares. With it, a key that needs no change costs no command. */
export class ExistingKeys {
  readonly hashes = new ByTenant<string>();
  readonly idsByHash = new ByTenant<string>();
  readonly revoked = new ByTenant<true>();
  readonly lastUsed = new ByTenant<number>();

  add(place: StateKey, hash: string): void {
    this.hashes.set(place, hash);
    this.idsByHash.set({ tenant: place.tenant, key: hash }, place.key);
  }
}

function add(ledger: ExistingKeys, { hash }: { hash: string }, place: StateKey): void {
  ledger.add(place, hash);
}

function use(ledger: ExistingKeys, { uses }: { uses: readonly KeyUse[] }, { tenant }: StateKey): void {
  for (const { id, at } of uses) ledger.lastUsed.set({ tenant, key: id }, at);
}

const existingKeysProjection = defineProjection({
  name: "importLedger",
  initial: () => new ExistingKeys(),
  folds: (fold) => [
    fold(apiKey, {
      on: { Created: add, Imported: add, Revoked: (ledger, _, place) => ledger.revoked.set(place, true) },
      seed(ledger, key, place) {
        add(ledger, key, place);
        if (key.status === "revoked") ledger.revoked.set(place, true);
      },
    }),
    fold(keyUsage, { on: { Used: use }, seed: use }),
  ],
  reads: (ledger) => ({ whole: () => ledger }),
});

/** As of now, and the caller's to change. Whatever happens later, the actor has the last word. */
export async function readExistingKeys(latch: Latch): Promise<ExistingKeys> {
  const follower = await latch.follow(existingKeysProjection, { allTenants: true, serveStale: true });
  try {
    return follower.whole();
  } finally {
    await follower.close();
  }
}
