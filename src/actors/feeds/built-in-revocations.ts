import { defineReaction, type Reaction, type ReactionContext } from "../../engine/model/reaction.js";
import { apiKey } from "../api-keys/api-key.js";
import { subject } from "../api-keys/subject.js";
import { refreshToken } from "../oauth/refresh-token.js";
import { session } from "../sessions/session.js";
import { sendOutbox } from "./outbox.js";
import { builtInNamespace, type RelayedRevocation, revocationFeed } from "./revocation-feed.js";

export const builtInRevocationTypes = [
  "apiKey.revoked",
  "subject.frozen",
  "session.ended",
  "refreshToken.revoked",
] as const;

/**
 * Builds a handler that converts an event to a feed revocation. The event does not name the owner or user, so
 * the handler copies the audit entry's subject into `details`, under the name `subjectField`.
 */
function toRevocation(
  type: (typeof builtInRevocationTypes)[number],
  subjectField?: "owner" | "userId",
): (data: object, context: ReactionContext) => RelayedRevocation {
  return ({ reason }: { reason?: string | undefined }, { key, time, place, audit }) => ({
    type,
    subject: key,
    reason,
    details: subjectField && audit?.subject !== undefined ? { [subjectField]: audit.subject } : undefined,
    time,
    order: place.order,
  });
}

function flush(all: readonly RelayedRevocation[], context: ReactionContext): Promise<void> {
  const { partition } = context.place;
  const to = { actor: revocationFeed.name, key: builtInNamespace, command: "relay" };
  return sendOutbox(all, (revocations) => ({ ...to, data: { partition, revocations } }), context);
}

/** The reactions that copy each of Latchlog's own revocations to its tenant's feed, exactly once. */
export const announceRevocations: readonly Reaction[] = [
  defineReaction({
    name: "feedKeys",
    actor: apiKey,
    on: { Revoked: toRevocation("apiKey.revoked", "owner") },
    flush,
  }),
  defineReaction({
    name: "feedSubjects",
    actor: subject,
    on: { Frozen: toRevocation("subject.frozen") },
    flush,
  }),
  defineReaction({
    name: "feedSessions",
    actor: session,
    on: { Ended: toRevocation("session.ended", "userId") },
    flush,
  }),
  defineReaction({
    name: "feedFamilies",
    actor: refreshToken,
    on: { Revoked: toRevocation("refreshToken.revoked", "userId") },
    flush,
  }),
];
