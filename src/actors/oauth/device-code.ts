import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { deviceCodeEvents } from "../../events/oauth/polled-grant.js";
import { clientBased } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { getPublicView, lifetime } from "../shared/one-time.js";
import {
  type ApprovalState,
  acceptRequest,
  approvedByUser,
  commandsFor,
  evolve,
  forgottenAt,
  lifecycle,
  requestFields,
} from "./polled-grant.js";

const byUser = approvedByUser();

const request = command.create({
  input: requestFields.extend({ ttlSeconds: lifetime(600, authLimits.approvalSeconds) }),
  shardBy: ({ clientId }) => clientId,
  decide: ({ ttlSeconds, ...asked }, context) =>
    acceptRequest(deviceCodeEvents.Requested, asked, ttlSeconds, context),
});

/** A device authorisation request (RFC 8628). The code that its user types is a `userCode`. */
export const deviceCode = defineActor({
  events: deviceCodeEvents,
  group: clientBased,
  per: "key",
  idType: "dev",
  voidOnRestore: true,
  lifecycle,
  create: { Requested: (asked) => asked },
  evolve,
  expiresAt: (asked: ApprovalState) => forgottenAt(asked),
  indexes: { user: byUser },
  commands: { request, ...commandsFor(deviceCodeEvents, byUser), get: getPublicView<ApprovalState>() },
});
