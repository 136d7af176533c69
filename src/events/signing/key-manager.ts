import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { sealed } from "../../engine/model/vault.js";

export const jwtAlgorithm = z.enum(["RS256", "ES256", "EdDSA"]);

/** The public JWK members of RFC 7518 and RFC 8037. Parsing drops all others, so a private member cannot be stored. */
export const publicJwk = z.object({
  kty: z.string(),
  kid: z.string(),
  alg: jwtAlgorithm,
  use: z.literal("sig"),
  n: z.string().optional(),
  e: z.string().optional(),
  crv: z.string().optional(),
  x: z.string().optional(),
  y: z.string().optional(),
});

const generatedKey = z.object({
  publicKey: publicJwk,
  privateKey: sealed,
  overlapSeconds: z.int(),
  /** Null turns automatic rotation off. */
  rotateEverySeconds: z.int().nullable(),
});

const withdrawnKey = z.object({ kid: z.string(), privateKey: sealed });

export const keyManagerEvents = defineEvents("keyManager", {
  Created: generatedKey,
  /**
   * The new key joins the JWKS at once, and the previous key stays there until `overlapEndsAt`. The new key
   * signs from the start of the overlap, which is `overlapSeconds` before that.
   */
  Rotated: generatedKey.extend({ overlapEndsAt: instant }),
  /** A key left the JWKS because its overlap period ended. */
  Retired: withdrawnKey,
  /** An emergency rotation removed a key from the JWKS. */
  Revoked: withdrawnKey,
  /** A prepare step generated a key that its command did not use. */
  Discarded: withdrawnKey,
});
