import { createMachine } from "xstate";
import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { withFields } from "../../engine/base/with-fields.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, type Refused, refuse } from "../../engine/model/decision.js";
import { index } from "../../engine/model/rows.js";
import { search } from "../../engine/model/search.js";
import { sessionEvents } from "../../events/sessions/session.js";
import type { Attachment } from "../../events/shared/fields.js";
import { label } from "../shared/fields.js";
import { randomMediumRps } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { normaliseLegacyId } from "../shared/older-ids.js";
import {
  attached,
  auditAttributes,
  fitsAttachment,
  getPublicView,
  lifetime,
  OpaqueError,
  publicView,
  secondsAfter,
} from "../shared/one-time.js";
import { proves } from "../shared/proof.js";
import { reasonInput } from "../shared/user-search.js";

const { Created, Merged, Extended, Ended } = sessionEvents;

export interface SessionState {
  readonly status: "active" | "ended";
  readonly verifier: string;
  readonly userId: string;
  readonly data: Attachment;
  readonly createdAt: number;
  readonly expiresAt: number;
  /** The session cannot be extended beyond this time. */
  readonly maxExpiresAt: number;
}

export const invalidSession = new OpaqueError(
  "invalid_session",
  "the session is unknown, or has expired or ended",
);

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Created: "active" } },
    active: { on: { Merged: "active", Extended: "active", Ended: "ended" } },
    ended: { type: "final" },
  },
});

const byUser = index((session: SessionState) => (session.status === "active" ? session.userId : undefined));

const ttlSeconds = lifetime(3600, authLimits.sessionSeconds);

const create = command.create({
  input: z.strictObject({
    verifier: sha256Hex,
    userId: label,
    data: attached.default({}),
    ttlSeconds,
    /** The maximum age that extensions can reach. The default is a day, or `ttlSeconds` if that is longer. */
    maxAgeSeconds: z.int().min(1).max(authLimits.sessionSeconds).optional(),
  }),
  decide({ ttlSeconds, maxAgeSeconds = Math.max(ttlSeconds, 86_400), ...session }, { key: id, now }) {
    const expiresAt = secondsAfter(now, Math.min(ttlSeconds, maxAgeSeconds));
    return accept(Created(withFields(session, { expiresAt, maxExpiresAt: secondsAfter(now, maxAgeSeconds) })))
      .returning({ id, expiresAt })
      .audited(auditAttributes(session));
  },
});

// A proof stays valid for the whole session. Commands that take one are `directOnly`, so that no queue stores
// it.
const presented = z.strictObject({ proof: sha256Hex });

const verify = query({
  input: presented,
  directOnly: true,
  read: (session: SessionState, { proof }, { key }) => refusalOf(session, proof) ?? publicView(key, session),
});

/** Replaces the given fields of the session's data. Null removes a field. */
const merge = command({
  input: presented.extend({ data: attached }),
  directOnly: true,
  decide(session: SessionState, { proof, data }) {
    const refusal = refusalOf(session, proof);
    if (refusal) return refusal;
    if (!fitsAttachment(merged(session.data, data))) {
      return refuse("too_large", `the session's data would take over ${authLimits.attachedBytes} bytes`);
    }
    return accept(Merged({ data })).audited(auditAttributes(session));
  },
});

/** Extends the session to `ttlSeconds` from now, up to its `maxExpiresAt`. It never shortens the session. */
const extend = command({
  input: presented.extend({ ttlSeconds }),
  directOnly: true,
  decide(session: SessionState, { proof, ttlSeconds }, { now }) {
    const refusal = refusalOf(session, proof);
    if (refusal) return refusal;
    const expiresAt = Math.min(secondsAfter(now, ttlSeconds), session.maxExpiresAt);
    if (expiresAt <= session.expiresAt) return accept().returning({ expiresAt: session.expiresAt });
    return accept(Extended({ expiresAt })).returning({ expiresAt }).audited(auditAttributes(session));
  },
});

/** Ends the session on behalf of its holder, who must present the proof. */
const end = command({
  input: presented,
  directOnly: true,
  decide: (session: SessionState, { proof }) =>
    refusalOf(session, proof) ?? accept(Ended({})).audited(auditAttributes(session)),
});

/** Ends the session by its ID, without a proof. */
const revoke = command({
  input: reasonInput,
  decide: (session: SessionState, reason) =>
    session.status === "ended" ? accept() : accept(Ended(reason)).audited(auditAttributes(session)),
});

const list = search({
  input: z.strictObject({ userId: label }),
  index: byUser,
  value: ({ userId }) => userId,
  show: ({ createdAt, expiresAt }) => ({ createdAt, expiresAt }),
});

/** A user's browser session. Its ID is public. Its token consists of the ID and a secret. */
export const session = defineActor({
  events: sessionEvents,
  group: randomMediumRps,
  per: "key",
  idType: "ses",
  normaliseId: normaliseLegacyId,
  // A restore discards sessions. The backup may predate a session's end, and an ended session must never come
  // back.
  voidOnRestore: true,
  lifecycle,
  create: { Created: (session, { time }) => withFields(session, { createdAt: time }) },
  evolve: {
    Merged: (session: SessionState, { data }) => ({ ...session, data: merged(session.data, data) }),
    Extended: (session, { expiresAt }) => ({ ...session, expiresAt }),
  },
  expiresAt: (session) => session.expiresAt,
  indexes: { user: byUser },
  commands: { create, verify, merge, extend, end, revoke, get: getPublicView<SessionState>(), list },
});

function refusalOf(session: SessionState, proof: string): Refused | undefined {
  if (!proves(proof, session)) return invalidSession.because("wrong_secret", session);
  return session.status === "ended" ? invalidSession.because("ended", session) : undefined;
}

function merged(current: Attachment, changes: Attachment): Attachment {
  return Object.fromEntries(
    Object.entries({ ...current, ...changes }).filter(([field]) => changes[field] !== null),
  );
}
