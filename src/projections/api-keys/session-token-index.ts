import { adminScope } from "../../actors/api-keys/api-key.js";
import { sessionToken, sessionTokenPrefix } from "../../actors/api-keys/session-token.js";
import { proofOf, verifierOf } from "../../actors/shared/proof.js";
import { defineProjection } from "../../engine/model/projection.js";
import {
  couldBeSecret,
  type Invalid,
  implies,
  invalid,
  satisfies,
  type VerifyOptions,
  verifyAfterCatchUp,
} from "../shared/verdict.js";
import { KeyTable, keyFolds } from "./key-table.js";
import { TokenTable } from "./token-table.js";

export interface VerifiedToken {
  readonly id: string;
  readonly tenant: string;
  /** The ID of the API key that it was minted from. */
  readonly keyId: string;
  readonly owner: string | undefined;
  /** Those of its scopes that the key has now. */
  readonly scopes: readonly string[];
  /** Its own end or the key's, whichever comes first. */
  readonly expiresAt: number;
}

export type TokenVerdict = { readonly valid: true; readonly token: VerifiedToken } | Invalid;

/** Verifies session tokens in memory. A token is never worth more than its API key is at that moment. */
export const sessionTokenIndex = defineProjection({
  name: "sessionTokenIndex",
  initial: () => ({ keys: new KeyTable(), tokens: new TokenTable() }),
  folds: (fold) => [
    ...keyFolds(),
    fold(sessionToken, {
      on: {
        Minted({ tokens }, token, at) {
          tokens.sweep(at.time);
          tokens.add(at, { ...token, status: "active", mintedAt: at.time });
        },
        Revoked: ({ tokens }, _, at) => tokens.revoke(at),
      },
      seed: ({ tokens }, token, origin) => tokens.add(origin, token),
    }),
  ],
  reads({ keys, tokens }, freshness) {
    /** Takes whatever a request held, and never throws. */
    function verify(secret: unknown, options?: VerifyOptions): TokenVerdict {
      if (!freshness.isFresh()) return invalid.stale;
      if (!couldBeToken(secret)) return invalid.unknown;
      const now = freshness.now();
      const token = tokens.find(verifierOf(proofOf(secret)), now);
      if (token === undefined || keys.tenantOf(token.parentHash) !== token.tenant) return invalid.unknown;
      if (token.status === "revoked") return invalid.revoked;
      if (token.expiresAt <= now) return invalid.expired;

      const parent = keys.check(token.parentHash, freshness);
      if (!parent.valid) return parent;
      const { id: keyId, tenant, owner } = parent.key;
      const scopes = intersectScopes(parent.key.scopes, token.scopes);
      if (!satisfies(scopes, options)) return invalid.missing_scope;
      const expiresAt = Math.min(token.expiresAt, parent.key.expiresAt ?? Infinity);
      return { valid: true, token: { id: token.key, tenant, keyId, owner, scopes, expiresAt } };
    }

    /** As `verify`, but also finds a token that was minted a moment ago in another process. */
    async function verifyFresh(secret: unknown, options?: VerifyOptions): Promise<TokenVerdict> {
      return couldBeToken(secret)
        ? verifyAfterCatchUp(freshness, () => verify(secret, options))
        : verify(secret);
    }

    return { verify, verifyFresh };
  },
});

function couldBeToken(secret: unknown): secret is string {
  return couldBeSecret(secret) && secret.startsWith(sessionTokenPrefix);
}

/** What both lists allow. */
function intersectScopes(
  parent: readonly string[],
  requested: readonly string[] | undefined,
): readonly string[] {
  if (requested === undefined || requested.includes(adminScope)) return parent;
  return requested.filter((scope) => implies(parent, scope));
}
