import { createMachine } from "xstate";
import { z } from "zod";
import { cipherOverheadBytes } from "../../engine/base/cipher.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { webSessionEvents } from "../../events/sessions/web-session.js";
import { noInput } from "../shared/fields.js";
import { scratch } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";

const { Saved, Touched, Ended } = webSessionEvents;

export interface WebSessionState {
  readonly status: "active" | "ended";
  /** The content is empty once the session has ended. */
  readonly content: string;
  readonly expiresAt: number;
  readonly maxAgeMs?: number | undefined;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Saved: "active", Ended: "ended" } },
    active: { on: { Saved: "active", Touched: "active", Ended: "ended" } },
    ended: { type: "final" },
  },
});

const maxTouchStepMs = 5 * 60_000;
const minTombstoneMs = 60 * 60_000;
const contentChars = 4 * Math.ceil((authLimits.webSessionBytes + cipherOverheadBytes) / 3);

const durationMs = z
  .int()
  .min(1)
  .max(authLimits.webSessionSeconds * 1000);
/** The lifetime is relative to the host's time, so the caller's clock does not matter. */
const lifetimeInput = z.strictObject({ ttlMs: durationMs, maxAgeMs: durationMs.optional() });

export type SessionLifetime = z.output<typeof lifetimeInput>;

const notFound = refuse("not_found", "no such webSession");

/**
 * Whether a touch changes the expiry enough to be written. The threshold is a tenth of the lifetime, or five
 * minutes if that is less, so most requests write nothing.
 */
export function isWorthTouching(current: SessionLifetime, requested: SessionLifetime): boolean {
  if ((current.maxAgeMs === undefined) !== (requested.maxAgeMs === undefined)) return true;
  return Math.abs(requested.ttlMs - current.ttlMs) >= Math.min(requested.ttlMs / 10, maxTouchStepMs);
}

const save = command.upsert({
  input: lifetimeInput.extend({
    content: z.base64().max(contentChars),
    /** A caller that has loaded the session sets this, so that a late save cannot recreate it after it has gone. */
    ifPresent: z.boolean().default(false),
  }),
  decide(session: WebSessionState | undefined, { content, ttlMs, maxAgeMs, ifPresent }, { now }) {
    if (session === undefined ? ifPresent : session.status === "ended") return notFound;
    return accept(Saved({ content, expiresAt: now + ttlMs, maxAgeMs }));
  },
});

const touch = command({
  input: lifetimeInput,
  decide(session: WebSessionState, requested, { now }) {
    if (session.status === "ended") return notFound;
    if (!isWorthTouching(remainingLifetimeOf(session, now), requested)) {
      return refuse("too_soon", "the session's expiry would hardly move");
    }
    return accept(Touched({ expiresAt: now + requested.ttlMs, maxAgeMs: requested.maxAgeMs }));
  },
});

/** Ends the session. It leaves a tombstone even for an unknown key, because the first save may still be in flight. */
const end = command.upsert({
  input: noInput,
  decide(session: WebSessionState | undefined, _, { now }) {
    if (session?.status === "ended") return accept();
    return accept(Ended({ expiresAt: Math.max(session?.expiresAt ?? 0, now + minTombstoneMs) }));
  },
});

const get = query({
  input: noInput,
  read: (session: WebSessionState, _, { now }) =>
    session.status === "ended"
      ? notFound
      : { content: session.content, ...remainingLifetimeOf(session, now) },
});

/** The server-side data of a web framework's session. The key is a digest of the session's ID. */
export const webSession = defineActor({
  events: webSessionEvents,
  // This group's log is trimmed. The entries have no audit value, and trimming removes users' old session data.
  group: scratch,
  per: "key",
  voidOnRestore: true,
  lifecycle,
  create: { Saved: (saved) => saved, Ended: withoutContent },
  evolve: {
    Saved: (_: WebSessionState, saved) => saved,
    Touched: ({ content }, touched) => ({ content, ...touched }),
    Ended: (_, ended) => withoutContent(ended),
  },
  expiresAt: (session) => session.expiresAt,
  mostKeys: authLimits.webSessions,
  unaudited: ["not_found", "too_soon"],
  commands: { save, touch, end, get },
});

function remainingLifetimeOf({ expiresAt, maxAgeMs }: WebSessionState, now: number): SessionLifetime {
  return { ttlMs: expiresAt - now, maxAgeMs };
}

function withoutContent({ expiresAt }: { expiresAt: number }): Omit<WebSessionState, "status"> {
  return { content: "", expiresAt };
}
