import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept, refuse, resultOf } from "../../engine/model/decision.js";
import { defineReaction, type ReactionContext } from "../../engine/model/reaction.js";
import type { Actor, FollowUp } from "../../engine/model/types.js";
import { signOutEvents } from "../../events/sessions/sign-out.js";
import { authCode } from "../oauth/auth-code.js";
import { ciba } from "../oauth/ciba.js";
import { deviceCode } from "../oauth/device-code.js";
import { refreshToken } from "../oauth/refresh-token.js";
import { noInput } from "../shared/fields.js";
import { randomMediumRps } from "../shared/groups.js";
import { auditAttributes, secondsAfter } from "../shared/one-time.js";
import { userAndClient } from "../shared/user-search.js";
import { session } from "./session.js";

const { Requested, Completed } = signOutEvents;

export interface SignOutState {
  readonly status: "pending" | "completed";
  readonly userId: string;
  readonly clientId?: string;
  /** `sessions` ends the user's sessions. `grants` revokes the user's codes and refresh token families. */
  readonly sessions: boolean;
  readonly grants: boolean;
  /** The sign-out does not affect sessions or grants that began after this time. */
  readonly requestedAt: number;
  readonly completedAt?: number;
}

const retainSeconds = 86_400;

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Requested: "pending" } },
    pending: { on: { Completed: "completed" } },
    completed: { type: "final" },
  },
});

const request = command.create({
  input: userAndClient
    .extend({ only: z.enum(["sessions", "grants"]).optional() })
    .refine(({ clientId, only }) => clientId === undefined || only !== "sessions", {
      path: ["clientId"],
      error: "a session belongs to no client",
    }),
  decide({ only, ...parties }, { key: id }) {
    const sessions = only !== "grants" && parties.clientId === undefined;
    return accept(Requested({ ...parties, sessions, grants: only !== "sessions" }))
      .returning({ id })
      .audited(auditAttributes(parties));
  },
});

const complete = command({
  input: noInput,
  decide(state: SignOutState, _, { caller }) {
    if (caller !== "_reaction-signOut")
      return refuse("forbidden", "only the host says that a sign-out is done");
    return state.status === "completed" ? accept() : accept(Completed({})).audited(auditAttributes(state));
  },
});

/**
 * A request to end a user's sessions and grants, at every client or at one. The `carryOutSignOut` reaction then
 * does the work, and resumes after a crash.
 */
export const signOut = defineActor({
  events: signOutEvents,
  group: randomMediumRps,
  per: "key",
  idType: "out",
  lifecycle,
  create: { Requested: (state, { time }) => ({ ...state, requestedAt: time }) },
  evolve: { Completed: (state: SignOutState, _, { time }) => ({ ...state, completedAt: time }) },
  expiresAt: ({ completedAt }) => completedAt && secondsAfter(completedAt, retainSeconds),
  // Discard completed sign-outs on a clock reset. Followers refuse every session that began before a sign-out,
  // so one with a future date would lock its user out.
  onClockReset: ({ status }: SignOutState) => (status === "completed" ? "discard" : undefined),
  commands: { request, complete },
});

/** Revokes everything that a sign-out covers, and then marks the sign-out as completed. */
export const carryOutSignOut = defineReaction({
  name: "signOut",
  actor: signOut,
  on: {
    async Requested({ userId, clientId, sessions, grants }, context) {
      if (grants) {
        // Revoke codes before families. A code that is redeemed meanwhile becomes a family, which the next
        // search finds.
        const codes = [authCode, deviceCode, ciba];
        await Promise.all(codes.map((actor) => revokeAll(actor, { userId, clientId }, context)));
        await revokeAll(refreshToken, { userId, clientId }, context);
      }
      if (sessions) await revokeAll(session, { userId }, context);
      await sendOrThrow({ actor: signOut.name, key: context.key, command: "complete" }, context);
    },
  },
});

const page = z.object({
  items: z.array(
    z.object({ id: z.string(), grantedAt: z.number().optional(), createdAt: z.number().optional() }),
  ),
  next: z.string().optional(),
});

/**
 * Revokes the matching keys that began no later than the sign-out. A later sign-in is therefore safe, however
 * late or often the reaction runs.
 */
async function revokeAll(actor: Actor, filter: object, context: ReactionContext): Promise<void> {
  const revocation = { actor: actor.name, command: "revoke", data: { reason: "sign_out" } };
  for (let after: string | undefined = ""; after !== undefined; ) {
    const listing = { actor: actor.name, command: "list", data: { ...filter, after } };
    const { items, next }: z.output<typeof page> = page.parse(await sendOrThrow(listing, context));
    const earlier = items.filter(({ createdAt = 0, grantedAt = createdAt }) => grantedAt <= context.time);
    await Promise.all(earlier.map(({ id: key }) => sendOrThrow({ ...revocation, key }, context)));
    after = next;
  }
}

/**
 * Sends a command, and throws on a refusal so that the reaction is retried. It ignores `not_found`, because a
 * key that has expired needs no revoking.
 */
async function sendOrThrow(followUp: FollowUp, { send }: ReactionContext): Promise<unknown> {
  const reply = await send(followUp);
  return !reply.ok && reply.error.code === "not_found" ? undefined : resultOf(reply);
}
