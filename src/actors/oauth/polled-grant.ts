import { createMachine } from "xstate";
import { z } from "zod";
import { invariant } from "../../engine/base/errors.js";
import { sha256Hex } from "../../engine/base/schemas.js";
import { withFields } from "../../engine/base/with-fields.js";
import { command, query } from "../../engine/model/command.js";
import { type Accepted, accept, type Refused, refuse } from "../../engine/model/decision.js";
import type { Event } from "../../engine/model/events.js";
import { type Index, index } from "../../engine/model/rows.js";
import { search } from "../../engine/model/search.js";
import type { Context, EventMetadata } from "../../engine/model/types.js";
import type { deviceCodeEvents } from "../../events/oauth/polled-grant.js";
import type { Attachment } from "../../events/shared/fields.js";
import { label, labels, noInput } from "../shared/fields.js";
import { authLimits } from "../shared/limits.js";
import { attached, auditAttributes, invalidGrant, secondsAfter } from "../shared/one-time.js";
import { proves } from "../shared/proof.js";
import { isFor, reasonInput, userAndClient } from "../shared/user-search.js";

// The logic that the device flow (RFC 8628) and CIBA share. A client requests a grant, the user approves or
// denies it on another device, and the client polls for the result.

export interface PolledGrantState {
  readonly status: "pending" | "approved" | "denied" | "redeemed";
  readonly verifier: string;
  readonly clientId: string;
  readonly scopes: readonly string[];
  readonly data?: Attachment;
  readonly intervalSeconds: number;
  readonly expiresAt: number;
  readonly polledAt?: number;
  readonly userId?: string;
  readonly grantedAt?: number;
}

type PolledGrantEvents = Pick<
  typeof deviceCodeEvents,
  "Polled" | "SlowedDown" | "Approved" | "Denied" | "Redeemed"
>;

/** Each `slow_down` error adds this to the polling interval (RFC 8628, section 3.5). */
const slowDownSeconds = 5;

/** An expired request is kept for this long, so that its client gets `expired_token` and not an unknown-code error. */
const retainAfterExpirySeconds = 600;

const expired = refuse("expired_token", "the request has expired");

export const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Requested: "pending" } },
    pending: { on: { Polled: "pending", SlowedDown: "pending", Approved: "approved", Denied: "denied" } },
    approved: { on: { Redeemed: "redeemed", Denied: "denied" } },
    denied: { type: "final" },
    redeemed: { type: "final" },
  },
});

export const requestFields = z.strictObject({
  verifier: sha256Hex,
  clientId: label,
  scopes: labels,
  data: attached.optional(),
  intervalSeconds: z.int().min(1).max(authLimits.pollIntervalSeconds).default(5),
});

/** Accepts a new request, and returns the details that the client needs for polling. */
export function acceptRequest<Fields extends Pick<PolledGrantState, "clientId" | "intervalSeconds">>(
  Requested: (data: NoInfer<Fields> & { expiresAt: number }) => Event,
  fields: Fields,
  ttlSeconds: number,
  { key: id, now }: Context,
): Accepted<{ id: string; expiresAt: number; expiresInSeconds: number; intervalSeconds: number }> {
  const expiresAt = secondsAfter(now, ttlSeconds);
  return accept(Requested(withFields(fields, { expiresAt })))
    .returning({ id, expiresAt, expiresInSeconds: ttlSeconds, intervalSeconds: fields.intervalSeconds })
    .audited(auditAttributes(fields));
}

export function retainedUntil({ expiresAt }: PolledGrantState): number {
  return secondsAfter(expiresAt, retainAfterExpirySeconds);
}

/** Creates the index of approved requests by user. An index belongs to one actor, so each actor needs its own. */
export function approvedByUser(): Index<PolledGrantState> {
  return index((request: PolledGrantState) => (request.status === "approved" ? request.userId : undefined));
}

export const evolve = {
  Polled: <S extends PolledGrantState>(request: S, _: object, { time }: EventMetadata): S =>
    withFields(request, { polledAt: time }),
  SlowedDown: <S extends PolledGrantState>(request: S, interval: object, { time }: EventMetadata): S => ({
    ...request,
    ...interval,
    polledAt: time,
  }),
  Approved: <S extends PolledGrantState>(
    request: S,
    approval: Pick<PolledGrantState, "data">,
    { time }: EventMetadata,
  ): S => ({
    ...request,
    ...approval,
    grantedAt: time,
  }),
};

/** Builds the commands that `deviceCode` and `ciba` share. */
export function polledGrantCommands(events: PolledGrantEvents, byUser: Index<PolledGrantState>) {
  const { Polled, SlowedDown, Approved, Denied, Redeemed } = events;

  /** Handles the client's token request. An approved grant is returned only once. */
  const poll = command({
    input: z.strictObject({ proof: sha256Hex, clientId: label }),
    decide(request: PolledGrantState, { proof, clientId }, { now }) {
      const { status, userId, scopes, data } = request;
      if (!proves(proof, request)) return invalidGrant.because("wrong_secret", request);
      if (clientId !== request.clientId) return invalidGrant.because("wrong_client", request);
      if (status === "redeemed") return invalidGrant.because("replay", request);
      if (status === "denied") return refuse("access_denied", "the request was denied");
      if (now >= request.expiresAt) return expired;
      if (status === "approved") {
        invariant(userId !== undefined, "an approved request has a user");
        return accept(Redeemed({})).returning({ userId, scopes, data }).audited(auditAttributes(request));
      }
      if (!isEarly(request, now))
        return refuse("authorization_pending", "the user has not decided", Polled({}));
      const interval = { intervalSeconds: request.intervalSeconds + slowDownSeconds };
      return refuse("slow_down", "poll less often", SlowedDown(interval)).detailing(interval);
    },
  });

  /** Returns the details to show the user, if the request is still pending. */
  const review = query({
    input: noInput,
    read(request: PolledGrantState, _, { key: id, now }) {
      const { clientId, scopes, data, expiresAt } = request;
      return refusalIfClosed(request, now) ?? { id, clientId, scopes, data, expiresAt };
    },
  });

  /** Approves the request. `scopes` may be a subset of those requested. `data` is merged into the request's data. */
  const approve = command({
    input: z.strictObject({ userId: label, scopes: labels.optional(), data: attached.optional() }),
    decide(request: PolledGrantState, { userId, scopes = [...request.scopes], data }, { now }) {
      const closed = refusalIfClosed(request, now);
      if (closed) return closed;
      if (scopes.some((scope) => !request.scopes.includes(scope))) {
        return refuse("invalid_scope", "the scope exceeds what was asked for");
      }
      const approval = Approved({ userId, scopes, data: data && { ...request.data, ...data } });
      return accept(approval).audited(auditAttributes({ userId, clientId: request.clientId }));
    },
  });

  const deny = command({
    input: reasonInput,
    decide: (request: PolledGrantState, reason, { now }) =>
      refusalIfClosed(request, now) ?? accept(Denied(reason)).audited(auditAttributes(request)),
  });

  /** Cancels an approval that the client has not redeemed yet. */
  const revoke = command({
    input: reasonInput,
    decide: (request: PolledGrantState, reason) =>
      request.status === "approved" ? accept(Denied(reason)).audited(auditAttributes(request)) : accept(),
  });

  /** Lists a user's approvals that have not been redeemed yet. */
  const list = search({
    input: userAndClient,
    index: byUser,
    value: ({ userId }) => userId,
    show(request, filter, now) {
      const { clientId, grantedAt, expiresAt } = request;
      return now < expiresAt && isFor(request, filter) ? { clientId, grantedAt, expiresAt } : undefined;
    },
  });

  return { poll, review, approve, deny, revoke, list };
}

function refusalIfClosed({ status, expiresAt }: PolledGrantState, now: number): Refused | undefined {
  if (status !== "pending") return refuse("already_decided", "the request has been decided");
  return now >= expiresAt ? expired : undefined;
}

/** Whether a poll came too soon. It allows some tolerance, because a delayed poll makes the next one look early. */
function isEarly({ polledAt, intervalSeconds }: PolledGrantState, now: number): boolean {
  const toleranceSeconds = Math.min(1, intervalSeconds / 2);
  return polledAt !== undefined && now < secondsAfter(polledAt, intervalSeconds - toleranceSeconds);
}
