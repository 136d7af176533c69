import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import type { PrepareContext } from "../../engine/model/types.js";
import { challengeEvents } from "../../events/sessions/challenge.js";
import type { Attachment } from "../../events/shared/fields.js";
import { afterMiss, macOfCode, maxAttempts, missEvents, shortCode } from "../shared/attempts.js";
import { label, noInput } from "../shared/fields.js";
import { randomMediumRps } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { normaliseLegacyId } from "../shared/older-ids.js";
import { attached, auditAttributes, lifetime, secondsAfter } from "../shared/one-time.js";
import { isSameDigest } from "../shared/proof.js";

const { Issued, Consumed } = challengeEvents;

export interface ChallengeState {
  readonly status: "open" | "consumed" | "locked";
  readonly type: string;
  readonly mac: string;
  readonly attemptsLeft: number;
  readonly userId?: string;
  readonly data?: Attachment;
  readonly expiresAt: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Issued: "open" } },
    open: { on: { Missed: "open", Locked: "locked", Consumed: "consumed" } },
    consumed: { type: "final" },
    locked: { type: "final" },
  },
});

const answer = z.strictObject({ type: label, value: shortCode });

const issue = command.create({
  input: answer.extend({
    userId: label.optional(),
    data: attached.optional(),
    maxAttempts,
    ttlSeconds: lifetime(300, authLimits.challengeSeconds),
  }),
  directOnly: true,
  prepare: ({ value }, context) => macOfCode(value, context),
  decide({ type, userId, data, maxAttempts: attemptsLeft, ttlSeconds }, { key: id, now, prepared: mac }) {
    const expiresAt = secondsAfter(now, ttlSeconds);
    return accept(Issued({ type, mac, attemptsLeft, userId, data, expiresAt }))
      .returning({ id, expiresAt })
      .audited(auditAttributes({ userId }));
  },
});

const consume = command({
  input: answer,
  directOnly: true,
  prepare: ({ value }, context: PrepareContext<ChallengeState>) => macOfCode(value, context),
  decide(challenge: ChallengeState, { type }, { prepared: mac }) {
    const { status, userId, data, attemptsLeft } = challenge;
    const audit = auditAttributes(challenge);
    if (status === "consumed")
      return refuse("already_used", "this challenge has been answered").audited(audit);
    if (status === "locked") return refuse("too_many_attempts", "this challenge is locked").audited(audit);
    if (isSameDigest(mac, challenge.mac) && type === challenge.type) {
      return accept(Consumed({})).returning({ userId, data }).audited(audit);
    }
    return refuse("mismatch", "this is not the answer", ...missEvents(challenge, challengeEvents))
      .detailing({ attemptsLeft: attemptsLeft - 1 })
      .audited(auditAttributes(challenge, type === challenge.type ? "wrong_value" : "wrong_type"));
  },
});

const get = query({
  input: noInput,
  read: ({ mac: _mac, ...challenge }: ChallengeState, _, { key: id }) => ({ id, ...challenge }),
});

/** A value that must be presented once, such as an e-mailed code, a WebAuthn challenge or a nonce. */
export const challenge = defineActor({
  events: challengeEvents,
  group: randomMediumRps,
  per: "key",
  idType: "cha",
  normaliseId: normaliseLegacyId,
  voidOnRestore: true,
  lifecycle,
  create: { Issued: (challenge) => challenge },
  evolve: { Missed: (challenge: ChallengeState) => afterMiss(challenge) },
  expiresAt: (challenge) => challenge.expiresAt,
  commands: { issue, consume, get },
});
