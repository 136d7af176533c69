import { hash } from "node:crypto";
import { defineProjection } from "../../engine/model/projection.js";
import {
  couldBeSecret,
  type Invalid,
  invalid,
  type VerifyOptions,
  verifyAfterCatchUp,
} from "../shared/verdict.js";
import { KeyTable, keyFolds, type ValidKey } from "./key-table.js";

export type KeyVerdict = ValidKey | Invalid;

/** Verifies API keys in memory: one hash and one look-up, with no network call and no write. */
export const apiKeyIndex = defineProjection({
  name: "apiKeyIndex",
  initial: () => ({ keys: new KeyTable() }),
  folds: () => keyFolds(),
  reads({ keys }, freshness) {
    /** Takes whatever a request held, and never throws. */
    function verify(secret: unknown, options?: VerifyOptions): KeyVerdict {
      if (!freshness.isFresh()) return invalid.stale;
      return couldBeSecret(secret) ? keys.check(hash("sha256", secret), freshness, options) : invalid.unknown;
    }

    /** As `verify`, but also finds a key that was made a moment ago in another process. */
    async function verifyFresh(secret: unknown, options?: VerifyOptions): Promise<KeyVerdict> {
      return couldBeSecret(secret)
        ? verifyAfterCatchUp(freshness, () => verify(secret, options))
        : verify(secret);
    }

    return { verify, verifyFresh };
  },
});
