import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { sealed } from "../../engine/model/vault.js";

export const jwtAlgorithm = z.enum(["RS256", "ES256", "EdDSA"]);

/** The public members of RFC 7518 and RFC 8037. Parsing drops any other, so a private one cannot be stored. */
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
  /** Null is never. */
  rotateEverySeconds: z.int().nullable(),
});

const withdrawnKey = z.object({ kid: z.string(), privateKey: sealed });

export const keyManagerEvents = defineEvents("keyManager", {
  Created: generatedKey,
  /** The key that was active stays in the JWKS until `overlapEndsAt`. */
  Rotated: generatedKey.extend({ overlapEndsAt: instant }),
  /** Its overlap is over. */
  Retired: withdrawnKey,
  /** It was taken out of the JWKS by an emergency rotation. */
  Revoked: withdrawnKey,
  /** It was generated for a command that then had no use for it. */
  Discarded: withdrawnKey,
});
