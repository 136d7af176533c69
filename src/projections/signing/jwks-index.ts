import type { PublicJwk } from "../../actors/signing/jwt-keys.js";
import { type KeyManagerState, keyManager, publishedAt } from "../../actors/signing/key-manager.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { mirror } from "../../engine/model/mirror.js";
import { defineProjection } from "../../engine/model/projection.js";
import { ByTenant, freshTenant, type InTenant } from "../shared/by-tenant.js";

/** A JSON Web Key Set (RFC 7517), as it is served. */
export interface Jwks {
  keys: PublicJwk[];
}

type Managers = ByTenant<KeyManagerState>;

/** The public keys that JWTs verify against. Out of touch with the log, its reads throw `stale`. */
export const jwksIndex = defineProjection({
  name: "jwksIndex",
  initial: (): Managers => new ByTenant(),
  folds: () => [
    mirror<Managers, typeof keyManager>(keyManager, {
      get: (managers, { tenant, key }) => managers.get(tenant, key),
      set: (managers, stateKey, keys) => managers.set(stateKey, keys),
    }),
  ],
  reads(managers, freshness) {
    function published(where: InTenant | undefined): PublicJwk[] {
      const keys = managers.get(freshTenant(freshness, where), "");
      // Frozen and always the same object, so that jose imports each key once.
      return keys ? publishedAt(keys, freshness.now()).map(({ publicKey }) => Object.freeze(publicKey)) : [];
    }
    return {
      jwks: (where?: InTenant): Jwks => ({ keys: published(where) }),

      /** The key that a token's header names. Before it rejects, it catches up: the key may be a moment old. */
      async keyFor({ kid }: { kid?: string | undefined }, where?: InTenant): Promise<PublicJwk> {
        const find = (): PublicJwk | undefined => published(where).find((key) => key.kid === kid);
        if (find() === undefined) await freshness.catchUp();
        const key = find();
        if (key !== undefined) return key;
        throw new LatchlogError("unknown_key", "the token's kid names no key of the JWKS");
      },
    };
  },
});
