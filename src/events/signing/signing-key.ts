import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { sealed } from "../../engine/model/vault.js";
import { strings } from "../shared/fields.js";

/** The properties that are read from an OpenPGP key. */
export const keyFacts = z.object({
  fingerprint: z.string(),
  createdAt: instant,
  userIds: strings,
  /** The fingerprint of the subkey or primary key that signs. The fields below describe that key. */
  signerFingerprint: z.string(),
  algorithm: z.enum(["RSA", "ECDSA", "EdDSA"]),
  bits: z.int().optional(),
  curve: z.string().optional(),
  expiresAt: instant.optional(),
});

export type KeyFacts = Readonly<z.infer<typeof keyFacts>>;

export const signingKeyEvents = defineEvents("signingKey", {
  Stored: keyFacts.extend({ publicKey: z.string(), privateKey: sealed }),
  /** The key was deleted, or the same command is replacing it. */
  Deleted: z.object({ privateKey: sealed }),
});
