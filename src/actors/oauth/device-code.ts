import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { deviceCodeEvents } from "../../events/oauth/polled-grant.js";
import { clientBased } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { getPublicView, lifetime } from "../shared/one-time.js";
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

const byUser = approvedByUser();

const request = command.create({
  input: requestFields.extend({ ttlSeconds: lifetime(600, authLimits.approvalSeconds) }),
  shardBy: ({ clientId }) => clientId,
  decide: ({ ttlSeconds, ...grant }, context) =>
    acceptRequest(deviceCodeEvents.Requested, grant, ttlSeconds, context),
});

/** A device authorisation request (RFC 8628). The `userCode` actor holds the code that the user types. */
export const deviceCode = defineActor({
  events: deviceCodeEvents,
  group: clientBased,
  per: "key",
  idType: "dev",
  voidOnRestore: true,
  lifecycle,
  create: { Requested: (grant) => grant },
  evolve,
  expiresAt: (grant: PolledGrantState) => retainedUntil(grant),
  indexes: { user: byUser },
  commands: {
    request,
    ...polledGrantCommands(deviceCodeEvents, byUser),
    get: getPublicView<PolledGrantState>(),
  },
});
