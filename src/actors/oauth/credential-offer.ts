import { createMachine } from "xstate";
import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { withFields } from "../../engine/base/with-fields.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import type { PrepareContext } from "../../engine/model/types.js";
import { credentialOfferEvents } from "../../events/oauth/credential-offer.js";
import type { Attachment } from "../../events/shared/fields.js";
import { afterMiss, macOfCode, maxAttempts, missEvents, shortCode } from "../shared/attempts.js";
import { label, labels, noInput } from "../shared/fields.js";
import { vc } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { normaliseLegacyId } from "../shared/older-ids.js";
import {
  attached,
  auditAttributes,
  invalidGrant,
  lifetime,
  publicView,
  secondsAfter,
} from "../shared/one-time.js";
import { isSameDigest, proves } from "../shared/proof.js";
import { reasonInput } from "../shared/user-search.js";

const { Offered, Claimed, Revoked } = credentialOfferEvents;

export interface CredentialOfferState {
  readonly status: "offered" | "claimed" | "locked" | "revoked";
  readonly verifier: string;
  readonly userId: string;
  readonly configurationIds: readonly string[];
  readonly mac?: string;
  readonly attemptsLeft: number;
  readonly data?: Attachment;
  readonly expiresAt: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Offered: "offered" } },
    offered: { on: { Missed: "offered", Locked: "locked", Claimed: "claimed", Revoked: "revoked" } },
    claimed: { type: "final" },
    locked: { type: "final" },
    revoked: { type: "final" },
  },
});

const create = command.create({
  input: z.strictObject({
    verifier: sha256Hex,
    userId: label,
    configurationIds: labels.min(1),
    txCode: shortCode.optional(),
    maxAttempts,
    data: attached.optional(),
    ttlSeconds: lifetime(86_400, authLimits.credentialOfferSeconds),
  }),
  directOnly: true,
  shardBy: ({ userId }) => userId,
  prepare: ({ txCode }, context) => txCode && macOfCode(txCode, context),
  decide({ txCode: _, maxAttempts: attemptsLeft, ttlSeconds, ...offer }, { key: id, now, prepared: mac }) {
    const expiresAt = secondsAfter(now, ttlSeconds);
    return accept(Offered(withFields(offer, { mac, attemptsLeft, expiresAt })))
      .returning({ id, expiresAt })
      .audited(auditAttributes(offer));
  },
});

/**
 * Claims the offer. The pre-authorised code is checked first, so only its holder can use up the attempts at
 * `txCode`.
 */
const claim = command({
  input: z.strictObject({ proof: sha256Hex, txCode: shortCode.optional() }),
  directOnly: true,
  prepare: ({ txCode }, context: PrepareContext<CredentialOfferState>) =>
    txCode && macOfCode(txCode, context),
  decide(offer: CredentialOfferState, { proof }, { prepared: mac }) {
    if (!proves(proof, offer)) return invalidGrant.because("wrong_secret", offer);
    if (offer.status === "claimed") return invalidGrant.because("replay", offer);
    if (offer.status !== "offered") return invalidGrant.because(offer.status, offer);
    if ((mac === undefined) !== (offer.mac === undefined)) {
      const problem = mac === undefined ? "needs a transaction code" : "takes no transaction code";
      return refuse("invalid_request", `this offer ${problem}`).audited(auditAttributes(offer));
    }
    if (!isSameDigest(mac ?? "", offer.mac ?? "")) {
      return invalidGrant.because("wrong_tx_code", offer, ...missEvents(offer, credentialOfferEvents));
    }
    const { userId, configurationIds, data } = offer;
    return accept(Claimed({})).returning({ userId, configurationIds, data }).audited(auditAttributes(offer));
  },
});

const revoke = command({
  input: reasonInput,
  decide: (offer: CredentialOfferState, reason) =>
    offer.status === "offered" ? accept(Revoked(reason)).audited(auditAttributes(offer)) : accept(),
});

const get = query({
  input: noInput,
  read: ({ mac, ...offer }: CredentialOfferState, _, { key }) => ({
    ...publicView(key, offer),
    needsTxCode: mac !== undefined,
  }),
});

/** An offer of credentials with a pre-authorised code (OpenID for Verifiable Credential Issuance). */
export const credentialOffer = defineActor({
  events: credentialOfferEvents,
  group: vc,
  per: "key",
  idType: "cof",
  normaliseId: normaliseLegacyId,
  voidOnRestore: true,
  lifecycle,
  create: { Offered: (offer) => offer },
  evolve: { Missed: (offer: CredentialOfferState) => afterMiss(offer) },
  expiresAt: (offer) => offer.expiresAt,
  commands: { create, claim, revoke, get },
});
