import { hash } from "node:crypto";
import { createMachine } from "xstate";
import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { withFields } from "../../engine/base/with-fields.js";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept } from "../../engine/model/decision.js";
import { type Event, to } from "../../engine/model/events.js";
import { index } from "../../engine/model/rows.js";
import { search } from "../../engine/model/search.js";
import { authCodeEvents } from "../../events/oauth/auth-code.js";
import { refreshTokenEvents } from "../../events/oauth/refresh-token.js";
import type { Attachment } from "../../events/shared/fields.js";
import { signingLimits } from "../../signing/limits.js";
import { label, labels } from "../shared/fields.js";
import { userClient } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { normaliseLegacyId } from "../shared/older-ids.js";
import {
  attached,
  auditAttributes,
  getPublicView,
  invalidGrant,
  lifetime,
  secondsAfter,
} from "../shared/one-time.js";
import { isSameDigest, proves } from "../shared/proof.js";
import { isFor, reasonInput, userAndClient } from "../shared/user-search.js";
import { familySettings, refreshToken, userClientKey } from "./refresh-token.js";

const { Issued, Redeemed, Revoked } = authCodeEvents;

export interface AuthCodeState {
  readonly status: "issued" | "redeemed" | "revoked";
  readonly verifier: string;
  readonly userId: string;
  readonly clientId: string;
  readonly scopes: readonly string[];
  readonly redirectUri: string;
  readonly codeChallenge: string | null;
  /** If set, only the DPoP key with this thumbprint may redeem the code (RFC 9449, section 10). */
  readonly dpopJkt?: string;
  readonly data?: Attachment;
  readonly grantedAt: number;
  readonly expiresAt: number;
  /** The ID of the refresh token family that was created when the code was redeemed. */
  readonly familyId?: string;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Issued: "issued" } },
    issued: { on: { Redeemed: "redeemed", Revoked: "revoked" } },
    redeemed: { type: "final" },
    revoked: { type: "final" },
  },
});

const byUser = index((code: AuthCodeState) => (code.status === "issued" ? code.userId : undefined));

const uri = z.string().min(1).max(signingLimits.uriChars);

const issue = command.create({
  input: z.strictObject({
    verifier: sha256Hex,
    userId: label,
    clientId: label,
    scopes: labels,
    redirectUri: uri,
    // The field is required, so that a caller cannot turn PKCE off by forgetting it.
    codeChallenge: z
      .string("expected an S256 code challenge, or null for a client that is excused from PKCE")
      .regex(/^[\w-]{43}$/, "expected an S256 code challenge: 43 characters of base64url")
      .nullable(),
    dpopJkt: label.optional(),
    data: attached.optional(),
    ttlSeconds: lifetime(600, authLimits.authCodeSeconds),
  }),
  shardBy: userClientKey,
  decide({ ttlSeconds, ...code }, { key: id, now }) {
    const expiresAt = secondsAfter(now, ttlSeconds);
    return accept(Issued(withFields(code, { expiresAt })))
      .returning({ id, expiresAt })
      .audited(auditAttributes(code));
  },
});

const tokenRequest = z.strictObject({
  proof: sha256Hex,
  clientId: label,
  redirectUri: uri.optional(),
  codeVerifier: z.string().max(authLimits.secretChars).optional(),
  dpopJkt: label.optional(),
  refresh: familySettings.optional(),
});

/**
 * Redeems the code (RFC 6749, section 4.1.3). A request must pass every check before it can use the code up, or
 * count as a replay and revoke the refresh token family.
 */
const redeem = command({
  input: tokenRequest,
  decide(code: AuthCodeState, request, { now, newKey, stateOf }) {
    const mismatch = mismatchOf(code, request);
    if (mismatch !== undefined) return invalidGrant.because(mismatch, code);
    if (code.status === "revoked") return invalidGrant.because("revoked", code);
    if (code.status === "redeemed") {
      const { familyId } = code;
      if (familyId === undefined || stateOf(refreshToken, familyId)?.status !== "active") {
        return invalidGrant.because("replay", code);
      }
      const revoked = to(familyId, refreshTokenEvents.Revoked({ reason: "code_replay" }));
      return invalidGrant.because("replay", code, revoked).detailing({ familyId });
    }
    const { refresh } = request;
    const familyId = refresh && newKey(refreshToken);
    const family = refresh && familyId ? [to(familyId, familyIssued(code, refresh, now))] : [];
    const { userId, scopes, data } = code;
    return accept(Redeemed({ familyId }), ...family)
      .returning({ userId, scopes, data, familyId })
      .audited(auditAttributes(code));
  },
});

const revoke = command({
  input: reasonInput,
  decide: (code: AuthCodeState, reason) =>
    code.status === "issued" ? accept(Revoked(reason)).audited(auditAttributes(code)) : accept(),
});

const list = search({
  input: userAndClient,
  index: byUser,
  value: ({ userId }) => userId,
  show(code, filter) {
    const { clientId, grantedAt, expiresAt } = code;
    return isFor(code, filter) ? { clientId, grantedAt, expiresAt } : undefined;
  },
});

/** An authorisation code. It is in the same shard as the refresh token family that redeeming it creates. */
export const authCode = defineActor({
  events: authCodeEvents,
  group: userClient,
  per: "key",
  idType: "acd",
  normaliseId: normaliseLegacyId,
  voidOnRestore: true,
  lifecycle,
  create: { Issued: (code, { time }) => withFields(code, { grantedAt: time }) },
  evolve: { Redeemed: (code: AuthCodeState, redemption) => withFields(code, redemption) },
  expiresAt: (code) => code.expiresAt,
  indexes: { user: byUser },
  commands: { issue, redeem, revoke, get: getPublicView<AuthCodeState>(), list },
});

function mismatchOf(code: AuthCodeState, request: z.output<typeof tokenRequest>): string | undefined {
  if (!proves(request.proof, code)) return "wrong_secret";
  if (request.clientId !== code.clientId) return "wrong_client";
  if (request.redirectUri !== code.redirectUri) return "wrong_redirect_uri";
  if (code.dpopJkt !== undefined && request.dpopJkt !== code.dpopJkt) return "wrong_dpop_key";
  // An empty parameter counts as omitted (RFC 6749, section 3.2).
  const { codeVerifier = "" } = request;
  // A verifier for a code with no challenge means that an attacker removed the challenge (RFC 9700, section
  // 4.8).
  if (code.codeChallenge === null) return codeVerifier === "" ? undefined : "pkce_downgrade";
  if (!/^[\w.~-]{43,128}$/.test(codeVerifier)) return "malformed_code_verifier";
  const challenge = hash("sha256", codeVerifier, "base64url");
  return isSameDigest(challenge, code.codeChallenge) ? undefined : "wrong_code_verifier";
}

function familyIssued(
  { userId, clientId, scopes, data, grantedAt }: AuthCodeState,
  { ttlSeconds, ...settings }: z.output<typeof familySettings>,
  now: number,
): Event {
  const expiresAt = secondsAfter(now, ttlSeconds);
  return refreshTokenEvents.Issued(
    withFields(settings, { userId, clientId, scopes, grantedAt, expiresAt, ...(data && { data }) }),
  );
}
