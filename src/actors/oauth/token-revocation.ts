import { createMachine } from "xstate";
import { z } from "zod";
import { expiryInput } from "../../engine/base/schemas.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import type { Rows } from "../../engine/model/rows.js";
import { tokenRevocationEvents } from "../../events/oauth/token-revocation.js";
import { actorKey, label, skewSeconds } from "../shared/fields.js";
import { randomHighRps } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { normaliseLegacyId } from "../shared/older-ids.js";
import { secondsAfter } from "../shared/one-time.js";

const { Revoked } = tokenRevocationEvents;

/** Each row holds the time when a revoked token expires. */
type Revocations = Rows<number>;

/** Returns when a token leaves the deny-list, which is after its expiry plus the allowance for clock skew. */
export function listedUntil(expiresAt: number): number {
  return secondsAfter(expiresAt, skewSeconds);
}

const lifecycle = createMachine({ initial: "listing", states: { listing: { on: { Revoked: "listing" } } } });

const token = z.strictObject({ jti: actorKey });

const revoke = command({
  input: token.extend({
    // This schema refuses a time in seconds, such as a JWT's `exp`. Read as milliseconds, it would be long
    // past, and the token would silently stay valid.
    expiresAt: expiryInput,
    reason: label.optional(),
  }),
  shardBy: ({ jti }) => jti,
  decide(revoked: Revocations, revocation, { now }) {
    const { jti, expiresAt } = revocation;
    if (expiresAt > secondsAfter(now, authLimits.revocationSeconds)) {
      return refuse(
        "invalid_input",
        `data.expiresAt: more than ${authLimits.revocationSeconds} seconds away`,
      );
    }
    const isCovered = (revoked.get(jti) ?? 0) >= expiresAt || listedUntil(expiresAt) <= now;
    return isCovered ? accept() : accept(Revoked(revocation));
  },
});

const check = query({
  input: token,
  shardBy: ({ jti }) => jti,
  read: (revoked: Revocations, { jti }) => ({ revoked: revoked.get(jti) !== undefined }),
});

/** The deny-list for self-contained tokens, such as JWTs. A token stays on the list until it has expired. */
export const tokenRevocation = defineActor({
  events: tokenRevocationEvents,
  group: randomHighRps,
  per: "shard",
  idType: "rev",
  normaliseId: normaliseLegacyId,
  onClockReset: () => "restore",
  lifecycle,
  evolve: { Revoked: (revoked, { jti, expiresAt }) => revoked.set(jti, expiresAt, listedUntil(expiresAt)) },
  commands: { revoke, check },
});
