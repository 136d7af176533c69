import { createMachine } from "xstate";
import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { withFields } from "../../engine/base/with-fields.js";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept, type Decision, type Empty, refuse } from "../../engine/model/decision.js";
import type { Event } from "../../engine/model/events.js";
import { vpRequestEvents } from "../../events/oauth/vp-request.js";
import type { Attachment } from "../../events/shared/fields.js";
import { label } from "../shared/fields.js";
import { vc } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { normaliseLegacyId } from "../shared/older-ids.js";
import {
  attached,
  auditAttributes,
  getPublicView,
  lifetime,
  OpaqueError,
  secondsAfter,
} from "../shared/one-time.js";
import { proves } from "../shared/proof.js";
import { reasonInput } from "../shared/user-search.js";

const { Opened, Received, Verified, Failed } = vpRequestEvents;

export interface VpRequestState {
  readonly status: "pending" | "received" | "verified" | "failed";
  /** The verifier of the request's nonce. */
  readonly verifier: string;
  readonly clientId: string;
  readonly data?: Attachment;
  readonly expiresAt: number;
  readonly outcome?: Attachment;
  readonly reason?: string;
}

export const invalidNonce = new OpaqueError("invalid_nonce", "the nonce is invalid, expired or used");

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Opened: "pending" } },
    pending: { on: { Received: "received" } },
    received: { on: { Verified: "verified", Failed: "failed" } },
    verified: { type: "final" },
    failed: { type: "final" },
  },
});

const open = command.create({
  input: z.strictObject({
    verifier: sha256Hex,
    clientId: label,
    data: attached.optional(),
    ttlSeconds: lifetime(300, authLimits.vpRequestSeconds),
  }),
  shardBy: ({ clientId }) => clientId,
  decide({ ttlSeconds, ...request }, { key: id, now }) {
    const expiresAt = secondsAfter(now, ttlSeconds);
    return accept(Opened(withFields(request, { expiresAt })))
      .returning({ id, expiresAt })
      .audited(auditAttributes(request));
  },
});

/** Records that the wallet has responded. This uses up the nonce, even if the presentation turns out to be invalid. */
const receive = command({
  input: z.strictObject({ proof: sha256Hex }),
  decide(request: VpRequestState, { proof }, { key: id }) {
    if (!proves(proof, request)) return invalidNonce.because("wrong_secret", request);
    if (request.status !== "pending") return invalidNonce.because("replay", request);
    const { clientId, data } = request;
    return accept(Received({})).returning({ id, clientId, data }).audited(auditAttributes(request));
  },
});

const verify = command({
  input: z.strictObject({ outcome: attached.optional() }),
  decide: (request: VpRequestState, verdict) => recordVerdict(request, Verified(verdict)),
});

const fail = command({
  input: reasonInput,
  decide: (request: VpRequestState, verdict) => recordVerdict(request, Failed(verdict)),
});

/** A verifier's request for a presentation (OpenID for Verifiable Presentations). */
export const vpRequest = defineActor({
  events: vpRequestEvents,
  group: vc,
  per: "key",
  idType: "vpr",
  normaliseId: normaliseLegacyId,
  voidOnRestore: true,
  lifecycle,
  create: { Opened: (request) => request },
  evolve: {
    Verified: (request: VpRequestState, verdict) => ({ ...request, ...verdict }),
    Failed: (request, verdict) => ({ ...request, ...verdict }),
  },
  expiresAt: (request) => request.expiresAt,
  commands: { open, receive, verify, fail, get: getPublicView<VpRequestState>() },
});

function recordVerdict(request: VpRequestState, verdict: Event): Decision<Empty> {
  if (request.status === "pending") return refuse("not_received", "the wallet has not answered");
  if (request.status !== "received") return refuse("already_decided", "the request has been decided");
  return accept(verdict).audited(auditAttributes(request));
}
