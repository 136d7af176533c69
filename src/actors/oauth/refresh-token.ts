import { createMachine } from "xstate";
import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { withFields } from "../../engine/base/with-fields.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { index } from "../../engine/model/rows.js";
import { search } from "../../engine/model/search.js";
import { refreshTokenEvents } from "../../events/oauth/refresh-token.js";
import type { Attachment } from "../../events/shared/fields.js";
import { label, labels, noInput } from "../shared/fields.js";
import { userClient } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { normaliseLegacyId } from "../shared/older-ids.js";
import { attached, auditAttributes, invalidGrant, lifetime, secondsAfter } from "../shared/one-time.js";
import { isSameDigest, verifierOf } from "../shared/proof.js";
import { isFor, reasonInput, userAndClient } from "../shared/user-search.js";

const { Issued, Rotated, Reissued, Revoked } = refreshTokenEvents;

/** A refresh token family, which is all the refresh tokens that descend from one sign-in. */
export interface FamilyDescription {
  readonly status: "active" | "revoked";
  readonly userId: string;
  readonly clientId: string;
  readonly scopes: readonly string[];
  /** The thumbprint of the DPoP key that the family's tokens are bound to (RFC 9449, section 5). */
  readonly dpopJkt?: string;
  readonly data?: Attachment;
  readonly graceSeconds: number;
  /** When the user gave consent. If the family came from an authorisation code, this is when the code was issued. */
  readonly grantedAt: number;
  readonly expiresAt: number;
  readonly rotations: number;
  readonly rotatedAt?: number;
}

export interface RefreshTokenState extends FamilyDescription {
  /** The verifiers of the live tokens. There is one, unless a token was presented again during the grace period. */
  readonly live: readonly string[];
  /** The verifiers that were live before the last rotation. They are kept only if the family has a grace period. */
  readonly previous?: readonly string[];
  /** When the tokens just before `previous` were spent, oldest first, if their grace period may still be running. */
  readonly earlierSpentAt?: readonly number[];
  /**
   * The short digests of all spent tokens. All are kept, because otherwise a thief could avoid detection by
   * rotating until the victim's token was forgotten. They form one string, because appending to an array would
   * copy it.
   */
  readonly spent: string;
}

const shortDigestChars = 16;

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Issued: "active" } },
    active: { on: { Rotated: "active", Reissued: "active", Revoked: "revoked" } },
    revoked: { type: "final" },
  },
});

const byUser = index((family: RefreshTokenState) => (family.status === "active" ? family.userId : undefined));

/** The settings that the authorisation server chooses for a new family. */
export const familySettings = z.strictObject({
  verifier: sha256Hex,
  ttlSeconds: lifetime(30 * 86_400, authLimits.refreshTokenSeconds),
  graceSeconds: z.int().min(0).max(authLimits.refreshGraceSeconds).default(0),
  dpopJkt: label.optional(),
});

export function userClientKey({ userId, clientId }: { userId: string; clientId: string }): string {
  return `${userId}:${clientId}`;
}

/** Creates a family for a grant that has no authorisation code, such as a device grant. */
const issue = command.create({
  input: familySettings.extend({ userId: label, clientId: label, scopes: labels, data: attached.optional() }),
  shardBy: userClientKey,
  decide({ ttlSeconds, ...family }, { key: id, now }) {
    const expiresAt = secondsAfter(now, ttlSeconds);
    return accept(Issued(withFields(family, { grantedAt: now, expiresAt })))
      .returning({ id, expiresAt })
      .audited(auditAttributes(family));
  },
});

const presented = z.strictObject({ proof: sha256Hex, clientId: label });

/** Exchanges a token for the next one (RFC 6749, section 6), and detects reuse (RFC 9700, section 4.14.2). */
const rotate = command({
  input: presented.extend({
    nextVerifier: sha256Hex,
    scopes: labels.optional(),
    dpopJkt: label.optional(),
  }),
  decide(family: RefreshTokenState, { proof, clientId, nextVerifier, scopes, dpopJkt }, { key, now }) {
    const tokenStatus = tokenStatusOf(family, proof, now);
    if (tokenStatus === "unknown") return invalidGrant.because("wrong_secret", family);
    if (clientId !== family.clientId) return invalidGrant.because("wrong_client", family);
    if (family.dpopJkt !== undefined && dpopJkt !== family.dpopJkt) {
      return invalidGrant.because("wrong_dpop_key", family);
    }
    if (family.status === "revoked") return invalidGrant.because("revoked", family);
    // Reuse revokes the whole family, because there is no way to know whether the thief or the victim has the
    // live token.
    if (tokenStatus === "spent") {
      return invalidGrant.because("reuse", family, Revoked({ reason: "reuse" })).detailing({ familyId: key });
    }
    if (family.rotations >= authLimits.refreshRotations)
      return invalidGrant.because("too_many_rotations", family);
    if (tokenStatus === "in_grace" && family.live.length >= authLimits.refreshGraceTokens) {
      return invalidGrant.because("grace_used_up", family);
    }
    if (scopes?.some((scope) => !family.scopes.includes(scope))) {
      return refuse("invalid_scope", "the scope exceeds what was granted").audited(auditAttributes(family));
    }
    const { userId, data, expiresAt } = family;
    return accept((tokenStatus === "live" ? Rotated : Reissued)({ verifier: nextVerifier }))
      .returning({ familyId: key, userId, scopes: scopes ?? family.scopes, data, expiresAt })
      .audited({ subject: userId });
  },
});

/** Token introspection (RFC 7662). It does not spend the token, and does not treat a spent token as reuse. */
const inspect = query({
  input: presented.pick({ proof: true }),
  directOnly: true,
  read(family: RefreshTokenState, { proof }, { key: id, now }) {
    const isLive = family.status === "active" && tokenStatusOf(family, proof, now) === "live";
    return isLive ? { id, ...describe(family) } : invalidGrant.because("not_live", family);
  },
});

/** Lets a client revoke a family by presenting any of its tokens, live or spent (RFC 7009). */
const surrender = command({
  input: presented,
  decide(family: RefreshTokenState, { proof, clientId }, { now }) {
    if (tokenStatusOf(family, proof, now) === "unknown") return invalidGrant.because("wrong_secret", family);
    if (clientId !== family.clientId) return invalidGrant.because("wrong_client", family);
    if (family.status === "revoked") return accept();
    return accept(Revoked({ reason: "surrendered" })).audited(auditAttributes(family));
  },
});

const revoke = command({
  input: reasonInput,
  decide: (family: RefreshTokenState, reason) =>
    family.status === "revoked" ? accept() : accept(Revoked(reason)).audited(auditAttributes(family)),
});

const get = query({
  input: noInput,
  read: (family: RefreshTokenState, _, { key: id }) => ({ id, ...describe(family) }),
});

const list = search({
  input: userAndClient,
  index: byUser,
  value: ({ userId }) => userId,
  show: (family, filter) => (isFor(family, filter) ? { ...describe(family), data: undefined } : undefined),
});

/** A refresh token family. Each rotation spends one token and issues the next. It never extends the family's expiry. */
export const refreshToken = defineActor({
  events: refreshTokenEvents,
  group: userClient,
  per: "key",
  idType: "rft",
  normaliseId: normaliseLegacyId,
  voidOnRestore: true,
  // Version 2 only added the optional `earlierSpentAt`.
  version: 2,
  migrate: (family) => family,
  lifecycle,
  create: {
    Issued: ({ verifier, ...family }) => withFields(family, { rotations: 0, live: [verifier], spent: "" }),
  },
  evolve: {
    Rotated: (family: RefreshTokenState, { verifier }, { time }) =>
      withFields(family, {
        live: [verifier],
        previous: family.graceSeconds > 0 ? family.live : undefined,
        earlierSpentAt: spendTimesInGrace(family, time),
        spent: family.spent + family.live.map(shortDigestOf).join(""),
        rotations: family.rotations + 1,
        rotatedAt: time,
      }),
    Reissued: (family, { verifier }) => ({
      ...family,
      live: [...family.live, verifier],
      rotations: family.rotations + 1,
    }),
  },
  expiresAt: (family) => family.expiresAt,
  indexes: { user: byUser },
  commands: { issue, rotate, inspect, surrender, revoke, get, list },
});

function tokenStatusOf(
  family: RefreshTokenState,
  proof: string,
  now: number,
): "live" | "in_grace" | "spent" | "unknown" {
  const { live, spent, graceSeconds } = family;
  const verifier = verifierOf(proof);
  if (live.some((candidate) => isSameDigest(candidate, verifier))) return "live";
  const offset = spent.lastIndexOf(shortDigestOf(verifier));
  if (offset === -1) return "unknown";
  // Count from the end, because the times belong to the last digests in `spent`.
  const spentAt = spendTimesOf(family).at((offset - spent.length) / shortDigestChars);
  return spentAt !== undefined && now < secondsAfter(spentAt, graceSeconds) ? "in_grace" : "spent";
}

/** Returns the times at which the most recently spent tokens were spent, oldest first. */
function spendTimesOf({ earlierSpentAt = [], previous = [], rotatedAt = 0 }: RefreshTokenState): number[] {
  return earlierSpentAt.concat(previous.map(() => rotatedAt));
}

function spendTimesInGrace(family: RefreshTokenState, now: number): number[] | undefined {
  const times = spendTimesOf(family);
  const first = times.findIndex((spentAt) => now < secondsAfter(spentAt, family.graceSeconds));
  return first === -1 ? undefined : times.slice(first);
}

/** Encodes 96 bits of a verifier as base64url. That is enough to stop anyone forging a token that looks spent. */
function shortDigestOf(verifier: string): string {
  return Buffer.from(verifier, "hex").toString("base64url", 0, 12);
}

function describe({
  live: _live,
  previous: _previous,
  earlierSpentAt: _earlierSpentAt,
  spent: _spent,
  ...visible
}: RefreshTokenState): FamilyDescription {
  return visible;
}
