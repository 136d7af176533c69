import { z } from "zod";
import { query } from "../../engine/model/command.js";
import { type AuditAttributes, type Refusal, type Refused, refuse } from "../../engine/model/decision.js";
import type { Event } from "../../engine/model/events.js";
import type { Command } from "../../engine/model/types.js";
import { attachment } from "../../events/shared/fields.js";
import { noInput } from "./fields.js";
import { authLimits } from "./limits.js";

// Helpers for codes, tokens and sessions: lifetimes, attached data, audit attributes, refusals and public
// views.

/** The schema of a command's `ttlSeconds` field. */
export function lifetime(defaultSeconds: number, maxSeconds: number): z.ZodDefault<z.ZodInt> {
  return z.int().min(1).max(maxSeconds).default(defaultSeconds);
}

export function secondsAfter(time: number, seconds: number): number {
  return time + seconds * 1000;
}

export function fitsAttachment(data: object): boolean {
  return Buffer.byteLength(JSON.stringify(data)) <= authLimits.attachedBytes;
}

/** The schema of an application's attached JSON. The data is visible in the log, so it must not hold secrets. */
export const attached = attachment.refine(
  fitsAttachment,
  `expected at most ${authLimits.attachedBytes} bytes of JSON`,
);

/** The user and the OAuth client that a code, a token or a session belongs to. */
export interface Parties {
  readonly userId?: string | undefined;
  readonly clientId?: string | undefined;
}

/** Returns the audit attributes for a user and client. `reason` is the real cause of an `OpaqueError`. */
export function auditAttributes({ userId, clientId }: Parties, reason?: string): AuditAttributes {
  const isBare = clientId === undefined && reason === undefined;
  return { subject: userId, metadata: isBare ? undefined : { clientId, reason } };
}

/**
 * A refusal that looks the same whatever its cause, so that an attacker learns nothing. The audit entry has the
 * cause.
 */
export class OpaqueError implements Refusal {
  constructor(
    readonly code: string,
    readonly message: string,
  ) {}

  because(reason: string, parties: Parties, ...events: Event[]): Refused {
    return refuse(this.code, this.message, ...events).audited(auditAttributes(parties, reason));
  }
}

/** RFC 6749, section 5.2. */
export const invalidGrant = new OpaqueError(
  "invalid_grant",
  "the grant is invalid, expired or revoked, or was issued to another client",
);

/** A state as queries return it. It includes the ID, and omits the verifier. */
export type PublicView<S> = Omit<S, "verifier"> & { readonly id: string };

export function publicView<S extends { verifier: string }>(
  id: string,
  { verifier: _, ...rest }: S,
): PublicView<S> {
  return { id, ...rest };
}

/** Builds the `get` query for an actor whose state has a verifier. */
export function getPublicView<S extends { verifier: string }>(): Command<
  S,
  typeof noInput,
  PublicView<S>,
  "query"
>;
export function getPublicView(): Command<{ verifier: string }> {
  return query({ input: noInput, read: (state: { verifier: string }, _, { key }) => publicView(key, state) });
}
