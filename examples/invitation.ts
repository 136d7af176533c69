// An actor and a projection of your own: invitations that can be accepted once, until they lapse.
//
//   latchlog serve --actors examples/invitation.ts
//   latchlog send invitation.issue i-1 --data '{"team": "core", "email": "ada@example.com"}'
//   latchlog send invitation.accept i-1 --data '{"user": "ada"}'
//   latchlog rebuild teamRoster --actors examples/invitation.ts
import {
  accept,
  command,
  defineActor,
  defineEvents,
  defineGroup,
  defineProjection,
  instant,
  mirror,
  refuse,
} from "latchlog";
import { createMachine } from "xstate";
import { z } from "zod";

const dayMs = 86_400_000;

export const invitationEvents = defineEvents("invitation", {
  Issued: z.object({ team: z.string(), email: z.string(), lapsesAt: instant }),
  Accepted: z.object({ user: z.string() }),
  Lapsed: z.object({}),
});
const { Issued, Accepted, Lapsed } = invitationEvents;

export interface Invitation {
  readonly status: "open" | "accepted" | "lapsed";
  readonly team: string;
  readonly email: string;
  readonly lapsesAt: number;
  readonly user?: string;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Issued: "open" } },
    open: { on: { Accepted: "accepted", Lapsed: "lapsed" } },
    accepted: { type: "final" },
    lapsed: { type: "final" },
  },
});

const name = z.string().min(1).max(100);

const issue = command.create({
  input: z.strictObject({ team: name, email: z.email(), days: z.int().min(1).max(30).default(7) }),
  decide: ({ team, email, days }, { key, now }) =>
    accept(Issued({ team, email, lapsesAt: now + days * dayMs })).returning({ id: key }),
});

const acceptIt = command({
  input: z.strictObject({ user: name }),
  decide({ status, team, lapsesAt }: Invitation, { user }, { now }) {
    if (status === "accepted") return refuse("already_used", "this invitation has been accepted");
    // Check the time rather than the status, because a timer can fire late after an outage.
    if (now >= lapsesAt) return refuse("lapsed", "this invitation has lapsed");
    return accept(Accepted({ user })).returning({ team });
  },
});

const lapse = command({
  input: z.strictObject({}),
  internal: true,
  decide: (_: Invitation) => accept(Lapsed({})),
});

export const invitation = defineActor({
  events: invitationEvents,
  group: defineGroup({ name: "teams", placement: "tenant" }),
  per: "key",
  lifecycle,
  create: { Issued: (issued) => issued },
  evolve: { Accepted: (state: Invitation, { user }) => ({ ...state, user }) },
  timer: ({ status, lapsesAt }) => (status === "open" ? { at: lapsesAt, command: "lapse" } : undefined),
  commands: { issue, accept: acceptIt, lapse },
});

interface Roster {
  readonly invitations: Map<string, Invitation>;
  readonly members: Set<string>;
}

/** Any text can be a name, so the parts are quoted rather than joined. */
const keyOf = (...parts: string[]): string => JSON.stringify(parts);

/** Tracks each team's members. `mirror` passes it each new state, from events and from snapshots. */
export const teamRoster = defineProjection({
  name: "teamRoster",
  initial: (): Roster => ({ invitations: new Map(), members: new Set() }),
  folds: () => [
    mirror(invitation, {
      get: ({ invitations }: Roster, { tenant, key }) => invitations.get(keyOf(tenant, key)),
      set({ invitations, members }, { tenant, key }, state) {
        if (state?.status === "open") invitations.set(keyOf(tenant, key), state);
        else invitations.delete(keyOf(tenant, key));
        if (state?.user !== undefined) members.add(keyOf(tenant, state.team, state.user));
      },
    }),
  ],
  reads: ({ members }, { tenant = "default" }) => ({
    isMember: (team: string, user: string): boolean => members.has(keyOf(tenant, team, user)),
  }),
});
