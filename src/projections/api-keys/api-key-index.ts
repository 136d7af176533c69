import { defineProjection } from "../../engine/model/projection.js";
import {
  couldBeSecret,
  type Invalid,
  invalid,
  type VerifyOptions,
  verifyAfterCatchUp,
} from "../shared/verdict.js";
import { hashOfSecret, KeyTable, keyFolds, type ValidKey } from "./key-table.js";

/** The result of verifying an API key: the key, or the reason that it is not valid. */
export type KeyVerdict = ValidKey | Invalid;

/**
 * A projection that verifies API keys in memory. A check costs one hash and one look-up, with no network call
 * and no write.
 */
export const apiKeyIndex = defineProjection({
  name: "apiKeyIndex",
  initial: () => ({ keys: new KeyTable() }),
  folds: () => keyFolds(),
  reads({ keys }, freshness) {
    /** Verifies a secret. It accepts any value from a request, and never throws. */
    function verify(secret: unknown, options?: VerifyOptions): KeyVerdict {
      if (!freshness.isFresh()) return invalid.stale;
      if (!couldBeSecret(secret)) return invalid.unknown;
      const verdict = keys.check(hashOfSecret(secret), freshness, options);
      return verdict === invalid.unknown ? verifyWithId(secret, options) : verdict;
    }

    /** Verifies a token of the form `<id>|<secret>`. Laravel Sanctum issues these, and hashes only the secret. */
    function verifyWithId(token: string, options: VerifyOptions | undefined): KeyVerdict {
      const bar = token.indexOf("|");
      if (bar === -1 || bar === token.length - 1) return invalid.unknown;
      const secretHash = hashOfSecret(token.slice(bar + 1));
      return keys.idOf(secretHash) === token.slice(0, bar)
        ? keys.check(secretHash, freshness, options)
        : invalid.unknown;
    }

    /**
     * Like `verify`, but catches up with the log before answering `unknown`. It therefore finds a key that
     * another process has just created.
     */
    async function verifyFresh(secret: unknown, options?: VerifyOptions): Promise<KeyVerdict> {
      return couldBeSecret(secret)
        ? verifyAfterCatchUp(freshness, () => verify(secret, options))
        : verify(secret);
    }

    return { verify, verifyFresh };
  },
});
