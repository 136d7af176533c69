import { adminScope } from "../../actors/api-keys/api-key.js";
import { sessionToken, sessionTokenPrefix } from "../../actors/api-keys/session-token.js";
import { proofOf, verifierOf } from "../../actors/shared/proof.js";
import { defineProjection } from "../../engine/model/projection.js";
import {
  couldBeSecret,
  hasScope,
  type Invalid,
  invalid,
  satisfies,
  type VerifyOptions,
  verifyAfterCatchUp,
} from "../shared/verdict.js";
import { fromHex, KeyTable, keyFolds } from "./key-table.js";
import { TokenTable } from "./token-table.js";

/** A session token that passed verification. */
export interface VerifiedToken {
  readonly id: string;
  readonly tenant: string;
  /** The ID of the API key from which the token was minted. */
  readonly keyId: string;
  readonly owner: string | undefined;
  /** The token's scopes, limited to those that its API key currently has. */
  readonly scopes: readonly string[];
  /** When the token or its API key expires, whichever is sooner, in milliseconds since 1970. */
  readonly expiresAt: number;
}

/** The result of verifying a session token: the token, or the reason that it is not valid. */
export type TokenVerdict = { readonly valid: true; readonly token: VerifiedToken } | Invalid;

/**
 * A projection that verifies session tokens in memory. Each check also checks the token's API key, so a token
 * never allows more than its key currently does.
 */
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
    /** Verifies a token's secret. It accepts any value from a request, and never throws. */
    function verify(secret: unknown, options?: VerifyOptions): TokenVerdict {
      if (!freshness.isFresh()) return invalid.stale;
      if (!couldBeToken(secret)) return invalid.unknown;
      const now = freshness.now();
      const token = tokens.find(verifierOf(proofOf(secret)), now);
      if (token === undefined) return invalid.unknown;
      const parentHash = fromHex(token.parentHash);
      if (keys.tenantOf(parentHash) !== token.tenant) return invalid.unknown;
      if (token.status === "revoked") return invalid.revoked;
      if (token.expiresAt <= now) return invalid.expired;

      const parent = keys.check(parentHash, freshness);
      if (!parent.valid) return parent;
      const { id: keyId, tenant, owner } = parent.key;
      const scopes = intersectScopes(parent.key.scopes, token.scopes);
      if (!satisfies(scopes, options)) return invalid.missing_scope;
      const expiresAt = Math.min(token.expiresAt, parent.key.expiresAt ?? Infinity);
      return { valid: true, token: { id: token.key, tenant, keyId, owner, scopes, expiresAt } };
    }

    /**
     * Like `verify`, but catches up with the log before answering `unknown`. It therefore finds a token that
     * another process has just minted.
     */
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

/** Returns the scopes that both the key and the token allow. A token with no list inherits the key's. */
function intersectScopes(
  parent: readonly string[],
  requested: readonly string[] | undefined,
): readonly string[] {
  if (requested === undefined || requested.includes(adminScope)) return parent;
  return requested.filter((scope) => hasScope(parent, scope));
}
