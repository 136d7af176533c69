import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { refuse } from "../../engine/model/decision.js";
import { index } from "../../engine/model/rows.js";
import { search } from "../../engine/model/search.js";
import { cibaEvents } from "../../events/oauth/polled-grant.js";
import { label } from "../shared/fields.js";
import { clientBased } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { auditAttributes, getPublicView, lifetime } from "../shared/one-time.js";
import {
  acceptRequest,
  approvedByUser,
  evolve,
  lifecycle,
  type PolledGrantState,
  polledGrantCommands,
  requestFields,
  retainedUntil,
} from "./polled-grant.js";

export interface CibaState extends PolledGrantState {
  readonly loginHint: string;
  /** Text shown on both devices, so that the user can check that they belong to the same transaction. */
  readonly bindingMessage?: string;
}

const byUser = approvedByUser();
const byLoginHint = index((grant: CibaState) => (grant.status === "pending" ? grant.loginHint : undefined));

/** Line breaks, control characters and text direction marks are refused, because they could disguise a prompt. */
const notPlain = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/u;

const request = command.create({
  input: requestFields.extend({
    loginHint: label,
    bindingMessage: z.string().optional(),
    ttlSeconds: lifetime(300, authLimits.approvalSeconds),
  }),
  shardBy: ({ clientId }) => clientId,
  decide({ ttlSeconds, ...grant }, context) {
    const { bindingMessage = "" } = grant;
    if (bindingMessage.length > authLimits.bindingMessageChars || notPlain.test(bindingMessage)) {
      const expected = `expected one line of plain text, of up to ${authLimits.bindingMessageChars} characters`;
      return refuse("invalid_binding_message", expected).audited(auditAttributes(grant));
    }
    return acceptRequest(cibaEvents.Requested, grant, ttlSeconds, context);
  },
});

/** Lists the requests that await a user's decision. The login hint must match exactly. */
const pending = search({
  input: z.strictObject({ loginHint: label }),
  index: byLoginHint,
  value: ({ loginHint }) => loginHint,
  show: ({ clientId, scopes, bindingMessage, expiresAt }, _, now) =>
    now < expiresAt ? { clientId, scopes, bindingMessage, expiresAt } : undefined,
});

/** A backchannel authentication request (OpenID Connect CIBA Core). */
export const ciba = defineActor({
  events: cibaEvents,
  group: clientBased,
  per: "key",
  idType: "cba",
  voidOnRestore: true,
  lifecycle,
  create: { Requested: (grant) => grant },
  evolve,
  expiresAt: (grant: CibaState) => retainedUntil(grant),
  indexes: { user: byUser, loginHint: byLoginHint },
  commands: { request, ...polledGrantCommands(cibaEvents, byUser), pending, get: getPublicView<CibaState>() },
});
