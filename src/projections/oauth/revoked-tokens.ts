import { listedUntil, tokenRevocation } from "../../actors/oauth/token-revocation.js";
import { limits } from "../../engine/base/limits.js";
import { defineProjection } from "../../engine/model/projection.js";
import { freshTenant, type InTenant } from "../shared/by-tenant.js";
import { TtlMap, tenantKey } from "../shared/ttl-map.js";
import { type Invalid, invalid } from "../shared/verdict.js";

const notListed = { valid: true } as const;

/** A projection that holds the deny-list of revoked access tokens in memory. */
export const revokedTokens = defineProjection({
  name: "revokedTokens",
  initial: () => new TtlMap<number>(),
  folds: (fold) => [
    fold(tokenRevocation, {
      on: {
        Revoked(denyList, { jti, expiresAt }, { tenant, time }) {
          // Never sweep beyond the local time. A host with a wrong clock may have dated this event in the
          // future, and sweeping to that time would drop revocations that are still needed.
          denyList.sweep(Math.min(time, Date.now()));
          addToDenyList(denyList, tenantKey(tenant, jti), expiresAt);
        },
      },
      seed: (denyList, expiresAt, { tenant, key }) =>
        addToDenyList(denyList, tenantKey(tenant, key), expiresAt),
    }),
  ],
  reads: (denyList, freshness) => ({
    /**
     * Checks a token's `jti` against the deny-list. Verify the token's signature and expiry first. A `jti`
     * that is missing, or too long to be listed, is `unknown`.
     */
    check(jti: unknown, where?: InTenant): typeof notListed | Invalid {
      if (!freshness.isFresh()) return invalid.stale;
      if (typeof jti !== "string" || jti === "" || jti.length > limits.keyChars) return invalid.unknown;
      const key = tenantKey(freshTenant(freshness, where), jti);
      return denyList.get(key, freshness.now()) === undefined ? notListed : invalid.revoked;
    },
  }),
});

/**
 * Lists a `jti`, keeping the later expiry. Two shard generations may each have listed it, and their logs are
 * read in any order.
 */
function addToDenyList(denyList: TtlMap<number>, key: string, expiresAt: number): void {
  if (expiresAt > (denyList.get(key, 0) ?? 0)) denyList.set(key, expiresAt, listedUntil(expiresAt));
}
