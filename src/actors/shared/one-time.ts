import { z } from "zod";
import { type Command, query } from "../../engine/model/command.js";
import { type AuditAttributes, type Refusal, type Refused, refuse } from "../../engine/model/decision.js";
import type { Event } from "../../engine/model/events.js";
import { attachment } from "../../events/shared/fields.js";
import { noInput } from "./fields.js";
import { authLimits } from "./limits.js";

// What codes, tokens and sessions share: a lifetime, attached data, and how they are audited, refused and shown.

/** The `ttlSeconds` of a command. */
export function lifetime(defaultSeconds: number, maxSeconds: number): z.ZodDefault<z.ZodInt> {
  return z.int().min(1).max(maxSeconds).default(defaultSeconds);
}

export function secondsAfter(time: number, seconds: number): number {
  return time + seconds * 1000;
}

export function fitsAttachment(data: object): boolean {
  return Buffer.byteLength(JSON.stringify(data)) <= authLimits.attachedBytes;
}

/** The application's own JSON. The log shows it, so it is no place for a secret. */
export const attached = attachment.refine(
  fitsAttachment,
  `expected at most ${authLimits.attachedBytes} bytes of JSON`,
);

/** Whom a code, a token or a session is for. */
export interface Parties {
  readonly userId?: string | undefined;
  readonly clientId?: string | undefined;
}

/** The audit attributes of a command about them. `reason` is the cause that a vague refusal keeps back. */
export function auditAttributes({ userId, clientId }: Parties, reason?: string): AuditAttributes {
  const isBare = clientId === undefined && reason === undefined;
  return { subject: userId, metadata: isBare ? undefined : { clientId, reason } };
}

/** One refusal for many causes. A stranger learns nothing from it, and the audit entry has the cause. */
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

/** A state as it is shown: with its ID, and without what secrets are checked against. */
export type PublicView<S> = Omit<S, "verifier"> & { readonly id: string };

export function publicView<S extends { verifier: string }>(
  id: string,
  { verifier: _, ...rest }: S,
): PublicView<S> {
  return { id, ...rest };
}

/** The `get` of an actor that holds a verifier. */
export function getPublicView<S extends { verifier: string }>(): Command<
  S,
  typeof noInput,
  PublicView<S>,
  "query"
>;
export function getPublicView(): Command<{ verifier: string }> {
  return query({ input: noInput, read: (state: { verifier: string }, _, { key }) => publicView(key, state) });
}
