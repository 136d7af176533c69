import { hash, timingSafeEqual } from "node:crypto";
import { authLimits } from "./limits.js";
import { modernId } from "./older-ids.js";

// A token is `<id>.<secret>`, and the secret never leaves the client. Its SHA-256 is the proof, which a
// command shows to use the token. The SHA-256 of the proof's hex digits is the verifier, which is all that
// the log holds, and which no command takes as a proof.

export function proofOf(secret: string): string {
  return hash("sha256", secret);
}

export function verifierOf(proof: string): string {
  return hash("sha256", proof);
}

export function proves(proof: string, { verifier }: { readonly verifier: string }): boolean {
  return isSameDigest(verifierOf(proof), verifier);
}

/** In constant time. */
export function isSameDigest(a: string, b: string): boolean {
  return a.length === b.length && timingSafeEqual(Buffer.from(a, "latin1"), Buffer.from(b, "latin1"));
}

/** For where a specification allows no colon. No ID has a full stop, so nothing is lost. */
export function withoutColons(token: string): string {
  return token.replaceAll(":", ".");
}

/** Takes whatever a request held. */
export function parseToken(token: unknown): { id: string; proof: string } | undefined {
  if (typeof token !== "string" || token.length > authLimits.secretChars) return undefined;
  const dot = token.lastIndexOf(".");
  if (dot < 1 || dot === token.length - 1 || /[^\w:.-]/.test(token) || token.includes(":", dot))
    return undefined;
  return { id: modernId(token.slice(0, dot).replaceAll(".", ":")), proof: proofOf(token.slice(dot + 1)) };
}
