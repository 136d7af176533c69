import { randomBytes } from "node:crypto";

/** 256 random bits after the prefix: too many to guess, so an unsalted hash of it gives nothing away. */
export function newSecret(prefix: string): string {
  return `${prefix}${randomBytes(32).toString("base64url")}`;
}
