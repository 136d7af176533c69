import { LatchlogError } from "../base/errors.js";
import type { Event } from "./events.js";

/** What a handler adds to a command's audit entry. */
export interface AuditAttributes {
  readonly issuer?: string;
  readonly subject?: string;
  readonly metadata?: Readonly<Record<string, unknown>>;
}

/** Why a command was refused. `code` is stable; `details` are for programs, such as a retry time. */
export interface Refusal {
  readonly code: string;
  readonly message: string;
  readonly details?: Readonly<Record<string, unknown>>;
}

/** A result is a JSON object. Typed calls add the reply's `position` to it, so that name is taken. */
export type Result = object & { readonly position?: never };

export type Empty = Record<never, never>;

export class Accepted<R extends object = object> {
  readonly ok = true;

  constructor(
    readonly events: readonly Event[],
    readonly result: R,
    readonly audit?: AuditAttributes,
  ) {}

  returning<Next extends Result>(result: Next): Accepted<Next> {
    return new Accepted(this.events, result, this.audit);
  }

  audited(audit: AuditAttributes | undefined): Accepted<R> {
    return new Accepted(this.events, this.result, audit);
  }
}

export class Refused {
  readonly ok = false;

  constructor(
    readonly events: readonly Event[],
    readonly error: Refusal,
    readonly audit?: AuditAttributes,
  ) {}

  detailing(details: Record<string, unknown>): Refused {
    return new Refused(this.events, { ...this.error, details }, this.audit);
  }

  audited(audit: AuditAttributes | undefined): Refused {
    return new Refused(this.events, this.error, audit);
  }
}

export type Decision<R extends object = object> = Accepted<R> | Refused;

/** Accepts a command. With no events it changes nothing, and is still an audit entry. */
export function accept(...events: Event[]): Accepted<Empty> {
  return new Accepted(events, {});
}

/** Refuses a command. A refusal may still change state: a wrong guess is counted, a theft revokes. */
export function refuse(code: string, message: string, ...events: Event[]): Refused {
  return new Refused(events, { code, message });
}

/** A reply's result, for a sender that can do nothing with a refusal but throw it. */
export function resultOf<R>(
  reply: { readonly ok: true; readonly result: R } | { readonly ok: false; readonly error: Refusal },
): R {
  if (reply.ok) return reply.result;
  throw new LatchlogError(reply.error.code, reply.error.message);
}
