import {
  accept,
  command,
  defineActor,
  defineEvents,
  defineGroup,
  index,
  instant,
  query,
  refuse,
  versions,
} from "latchlog";
import { createMachine } from "xstate";
import { z } from "zod";

export const invitationEvents = defineEvents("invitation", {
  Sent: versions(z.object({ email: z.string(), expiresAt: instant })).next(
    z.object({ email: z.string(), role: z.string(), expiresAt: instant }),
    (older) => ({ ...older, role: "member" }),
  ),
  Reminded: z.object({}),
  Accepted: z.object({ userId: z.string() }),
});
const { Sent, Reminded, Accepted } = invitationEvents;

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Sent: "open" } },
    open: { on: { Reminded: "reminded", Accepted: "accepted" } },
    reminded: { on: { Accepted: "accepted" } },
    accepted: { type: "final" },
  },
});

interface Invitation {
  readonly status: "open" | "reminded" | "accepted";
  readonly email: string;
  readonly role: string;
  readonly expiresAt: number;
  readonly userId?: string;
}

export const dayMs = 86_400_000;
const byEmail = index((state: Invitation) => state.email, { unique: true });
const byRole = index((state: Invitation) => state.role);

const send = command.create({
  input: z.strictObject({ email: z.email(), role: z.string().max(64) }),
  decide: (input, { key, now }) =>
    accept(Sent({ ...input, expiresAt: now + 7 * dayMs })).returning({ id: key }),
});

const remind = command({
  input: z.strictObject({}),
  internal: true,
  decide: (_: Invitation) => accept(Reminded({})),
});

const peers = query({
  input: z.strictObject({}),
  read: (state: Invitation, _, { find }) => ({ ids: find(byRole, state.role).map(({ key }) => key) }),
});

/** Stands for a call to a user directory. */
async function emailOf(userId: string): Promise<string> {
  return `${userId}@example.com`;
}

const take = command({
  input: z.strictObject({ userId: z.string().max(64) }),
  prepare: async ({ userId }) => ({ email: await emailOf(userId) }),
  decide(state: Invitation, { userId }, { prepared }) {
    if (state.status === "accepted") return refuse("already_used", "this invitation has been taken");
    if (prepared.email !== state.email) return refuse("wrong_user", "it was sent to somebody else");
    return accept(Accepted({ userId })).returning({ role: state.role }).audited({ subject: userId });
  },
});

export const invitation = defineActor({
  events: invitationEvents,
  group: defineGroup({ name: "onboarding", placement: "tenant" }),
  per: "key",
  lifecycle,
  create: { Sent: (sent) => sent },
  evolve: { Accepted: (state: Invitation, { userId }) => ({ ...state, userId }) },
  expiresAt: (state) => (state.status === "accepted" ? undefined : state.expiresAt),
  timer: (state) =>
    state.status === "open" ? { at: state.expiresAt - dayMs, command: "remind" } : undefined,
  indexes: { email: byEmail, role: byRole },
  commands: { send, take, remind, peers },
});
