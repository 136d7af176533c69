import { z } from "zod";

/** Parses a key ID as GnuPG prints it, or a fingerprint, into an OpenPGP key ID of 16 upper-case hex digits. */
export const pgpKeyId = z
  .string()
  .max(64)
  .transform((text) => text.replace(/^\s*0x|\s|!$/gi, "").toUpperCase())
  .pipe(
    z.string().regex(/^([0-9A-F]{24})?[0-9A-F]{16}$/, "expected a key ID of 16 hex digits, or a fingerprint"),
  )
  .transform(keyIdOf);

export function keyIdOf(fingerprint: string): string {
  return fingerprint.slice(-16);
}
