import { z } from "zod";

/** An OpenPGP key's ID, as 16 upper-case hex digits. It is taken as GnuPG shows it, or from a fingerprint. */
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
