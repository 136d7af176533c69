import { listedUntil, tokenRevocation } from "../../actors/oauth/token-revocation.js";
import { limits } from "../../engine/base/limits.js";
import { defineProjection } from "../../engine/model/projection.js";
import { freshTenant, type InTenant } from "../shared/by-tenant.js";
import { TtlMap, tenantKey } from "../shared/ttl-map.js";
import { type Invalid, invalid } from "../shared/verdict.js";

const notListed = { valid: true } as const;

/** The deny-list, in memory. */
export const revokedTokens = defineProjection({
  name: "revokedTokens",
  initial: () => new TtlMap<number>(),
  folds: (fold) => [
    fold(tokenRevocation, {
      on: {
        Revoked(denyList, { jti, expiresAt }, { tenant, time }) {
          // An event may be dated ahead by a wrong clock, and must not free a revocation that is still needed.
          denyList.sweep(Math.min(time, Date.now()));
          addToDenyList(denyList, tenantKey(tenant, jti), expiresAt);
        },
      },
      seed: (denyList, expiresAt, { tenant, key }) =>
        addToDenyList(denyList, tenantKey(tenant, key), expiresAt),
    }),
  ],
  reads: (denyList, freshness) => ({
    /** For a token whose signature and lifetime have been checked. One with no `jti` that could be listed is `unknown`. */
    check(jti: unknown, where?: InTenant): typeof notListed | Invalid {
      if (!freshness.isFresh()) return invalid.stale;
      if (typeof jti !== "string" || jti === "" || jti.length > limits.keyChars) return invalid.unknown;
      const key = tenantKey(freshTenant(freshness, where), jti);
      return denyList.get(key, freshness.now()) === undefined ? notListed : invalid.revoked;
    },
  }),
});

/** Two generations may each have listed a jti, and their logs are read in any order. */
function addToDenyList(denyList: TtlMap<number>, key: string, expiresAt: number): void {
  if (expiresAt > (denyList.get(key, 0) ?? 0)) denyList.set(key, expiresAt, listedUntil(expiresAt));
}
