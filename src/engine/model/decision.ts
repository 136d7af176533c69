import { LatchlogError } from "../base/errors.js";
import type { Event } from "./events.js";

/** The attributes that a handler can add to a command's audit entry. */
export interface AuditAttributes {
  readonly issuer?: string;
  readonly subject?: string;
  readonly metadata?: Readonly<Record<string, unknown>>;
}

/** Why a command was refused. `code` is stable. `details` holds data for programs, such as when to retry. */
export interface Refusal {
  readonly code: string;
  readonly message: string;
  readonly details?: Readonly<Record<string, unknown>>;
}

/** A command's result, which is a JSON object. The name `position` is reserved, because typed calls add it. */
export type Result = object & { readonly position?: never };

export type Empty = Record<never, never>;

/** A decision to accept a command. Create one with `accept`. */
export class Accepted<R extends object = object> {
  readonly ok = true;

  constructor(
    readonly events: readonly Event[],
    readonly result: R,
    readonly audit?: AuditAttributes,
  ) {}

  /** Sets the result that the caller receives. */
  returning<Next extends Result>(result: Next): Accepted<Next> {
    return new Accepted(this.events, result, this.audit);
  }

  audited(audit: AuditAttributes | undefined): Accepted<R> {
    return new Accepted(this.events, this.result, audit);
  }
}

/** A decision to refuse a command. Create one with `refuse`. */
export class Refused {
  readonly ok = false;

  constructor(
    readonly events: readonly Event[],
    readonly error: Refusal,
    readonly audit?: AuditAttributes,
  ) {}

  /** Sets the refusal's `details`. */
  detailing(details: Record<string, unknown>): Refused {
    return new Refused(this.events, { ...this.error, details }, this.audit);
  }

  audited(audit: AuditAttributes | undefined): Refused {
    return new Refused(this.events, this.error, audit);
  }
}

/** What a command handler returns. */
export type Decision<R extends object = object> = Accepted<R> | Refused;

/** Accepts a command. If there are no events, the state does not change, but the command is still logged. */
export function accept(...events: Event[]): Accepted<Empty> {
  return new Accepted(events, {});
}

/**
 * Refuses a command. A refusal can still have events, for example to count a wrong guess or to revoke a stolen
 * token.
 */
export function refuse(code: string, message: string, ...events: Event[]): Refused {
  return new Refused(events, { code, message });
}

/** Returns a reply's result, or throws its refusal as a `LatchlogError`. */
export function resultOf<R>(
  reply: { readonly ok: true; readonly result: R } | { readonly ok: false; readonly error: Refusal },
): R {
  if (reply.ok) return reply.result;
  throw new LatchlogError(reply.error.code, reply.error.message);
}
