import type { PublicJwk } from "../../actors/signing/jwt-keys.js";
import { keyManager } from "../../actors/signing/key-manager.js";
import { type KeyManagerState, publishedAt } from "../../actors/signing/key-schedule.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { defineProjection, mirror } from "../../engine/model/projection.js";
import { ByTenant, freshTenant, type InTenant } from "../shared/by-tenant.js";

/** A JSON Web Key Set (RFC 7517), ready to serve. */
export interface Jwks {
  keys: PublicJwk[];
}

type Managers = ByTenant<KeyManagerState>;

/** A projection of the public keys that verify JWTs. Its reads throw `stale` if the follower is stale. */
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
      // Return the same frozen object each time, so that jose imports each key only once.
      return keys ? publishedAt(keys, freshness.now()).map(({ publicKey }) => Object.freeze(publicKey)) : [];
    }
    return {
      /** Returns the public keys that are currently published. */
      jwks: (where?: InTenant): Jwks => ({ keys: published(where) }),

      /**
       * Returns the key that a token's header names, or rejects with `unknown_key`. It catches up with the
       * log before rejecting, because the key may have just been created.
       */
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
