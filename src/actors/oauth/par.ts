import { createMachine } from "xstate";
import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { withFields } from "../../engine/base/with-fields.js";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept, type Refused, refuse } from "../../engine/model/decision.js";
import { parEvents } from "../../events/oauth/par.js";
import type { Attachment } from "../../events/shared/fields.js";
import { label } from "../shared/fields.js";
import { clientBased } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import {
  attached,
  auditAttributes,
  getPublicView,
  lifetime,
  OpaqueError,
  secondsAfter,
} from "../shared/one-time.js";
import { proves } from "../shared/proof.js";

const { Pushed, Consumed } = parEvents;

export interface ParState {
  readonly status: "pushed" | "consumed";
  readonly verifier: string;
  readonly clientId: string;
  readonly parameters: Attachment;
  readonly expiresAt: number;
}

/** RFC 9101, section 7. */
export const invalidRequestUri = new OpaqueError(
  "invalid_request_uri",
  "the request_uri is invalid, expired or used, or was issued to another client",
);

/**
 * Client authentication parameters. They arrive with a pushed request, but are not part of it (RFC 9126,
 * section 2.1).
 */
export const clientCredentials: readonly string[] = [
  "client_secret",
  "client_assertion",
  "client_assertion_type",
];

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Pushed: "pushed" } },
    pushed: { on: { Consumed: "consumed" } },
    consumed: { type: "final" },
  },
});

const push = command.create({
  input: z.strictObject({
    verifier: sha256Hex,
    clientId: label,
    parameters: attached.refine(
      (parameters) => !clientCredentials.some((name) => name in parameters),
      `leave out ${clientCredentials.join(", ")}, which the log would keep`,
    ),
    ttlSeconds: lifetime(600, authLimits.parSeconds),
  }),
  shardBy: ({ clientId }) => clientId,
  decide({ ttlSeconds, ...request }, { key: id, now }) {
    const { parameters, clientId } = request;
    const invalid = (problem: string): Refused =>
      refuse("invalid_request", problem).audited(auditAttributes(request));
    if ("request_uri" in parameters) return invalid("a pushed request cannot have a request_uri");
    if ((parameters.client_id ?? clientId) !== clientId) return invalid("client_id is not the client's own");
    const expiresAt = secondsAfter(now, ttlSeconds);
    return accept(Pushed(withFields(request, { expiresAt })))
      .returning({ id, expiresAt, expiresInSeconds: ttlSeconds })
      .audited(auditAttributes(request));
  },
});

const consume = command({
  input: z.strictObject({ proof: sha256Hex, clientId: label }),
  decide(request: ParState, { proof, clientId }) {
    if (!proves(proof, request)) return invalidRequestUri.because("wrong_secret", request);
    if (clientId !== request.clientId) return invalidRequestUri.because("wrong_client", request);
    if (request.status === "consumed") return invalidRequestUri.because("replay", request);
    return accept(Consumed({}))
      .returning({ parameters: request.parameters })
      .audited(auditAttributes(request));
  },
});

/** A pushed authorisation request (RFC 9126). */
export const par = defineActor({
  events: parEvents,
  group: clientBased,
  per: "key",
  idType: "par",
  voidOnRestore: true,
  lifecycle,
  create: { Pushed: (request) => request },
  expiresAt: (request: ParState) => request.expiresAt,
  commands: { push, consume, get: getPublicView<ParState>() },
});
