import { hash, timingSafeEqual } from "node:crypto";
import { authLimits } from "./limits.js";
import { normaliseLegacyId } from "./older-ids.js";

// A token has the form `<id>.<secret>`, and the secret never leaves the client. To use the token, a command
// presents the proof, which is the SHA-256 of the secret. The log stores only the verifier, which is the
// SHA-256 of the proof's hex digits. No command accepts a verifier as a proof, so a reader of the log cannot
// use the token.

export function proofOf(secret: string): string {
  return hash("sha256", secret);
}

export function verifierOf(proof: string): string {
  return hash("sha256", proof);
}

export function proves(proof: string, { verifier }: { readonly verifier: string }): boolean {
  return isSameDigest(verifierOf(proof), verifier);
}

/** Compares two digests in constant time. */
export function isSameDigest(a: string, b: string): boolean {
  return a.length === b.length && timingSafeEqual(Buffer.from(a, "latin1"), Buffer.from(b, "latin1"));
}

/** Replaces colons with full stops, for protocols that forbid colons. IDs have no full stops, so this is reversible. */
export function withoutColons(token: string): string {
  return token.replaceAll(":", ".");
}

/** Splits untrusted input into a token's ID and proof. It returns undefined if the input is not a well-formed token. */
export function parseToken(token: unknown): { id: string; proof: string } | undefined {
  if (typeof token !== "string" || token.length > authLimits.secretChars) return undefined;
  const dot = token.lastIndexOf(".");
  if (dot < 1 || dot === token.length - 1 || /[^\w:.-]/.test(token) || token.includes(":", dot))
    return undefined;
  return {
    id: normaliseLegacyId(token.slice(0, dot).replaceAll(".", ":")),
    proof: proofOf(token.slice(dot + 1)),
  };
}
