import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { sealed } from "../../engine/model/vault.js";
import { strings } from "../shared/fields.js";

/** What is read from an OpenPGP key itself. */
export const keyFacts = z.object({
  fingerprint: z.string(),
  createdAt: instant,
  userIds: strings,
  /** Of the part that signs: a subkey, or the primary key again. What follows describes that part. */
  signerFingerprint: z.string(),
  algorithm: z.enum(["RSA", "ECDSA", "EdDSA"]),
  bits: z.int().optional(),
  curve: z.string().optional(),
  expiresAt: instant.optional(),
});

export type KeyFacts = Readonly<z.infer<typeof keyFacts>>;

export const signingKeyEvents = defineEvents("signingKey", {
  Stored: keyFacts.extend({ publicKey: z.string(), privateKey: sealed }),
  /** It was deleted, or is stored anew by the same command. */
  Deleted: z.object({ privateKey: sealed }),
});
