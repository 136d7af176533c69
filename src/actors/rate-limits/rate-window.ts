import { createMachine } from "xstate";
import { z } from "zod";
import { invariant } from "../../engine/base/errors.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { rateWindowEvents } from "../../events/rate-limits/rate-window.js";
import { noInput } from "../shared/fields.js";
import { scratch } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";

const { Incremented, Decremented, Reset } = rateWindowEvents;

/** A number of hits that all expire at the same time. */
interface HitGroup {
  readonly count: number;
  readonly until: number;
}

export interface RateWindowState {
  readonly status: "idle" | "counting";
  /** The hits, oldest first. A fixed window has only one slot. */
  readonly slots: readonly HitGroup[];
}

/** A sliding window advances in this many steps, so the size of its state does not depend on the limit. */
const slidingSteps = 60;

const lifecycle = createMachine({
  initial: "idle",
  states: {
    idle: { on: { Incremented: "counting" } },
    counting: { on: { Incremented: "counting", Decremented: "counting", Reset: "idle" } },
  },
});

const hits = z.int().min(1).max(authLimits.rateCount);

const increment = command({
  input: z
    .strictObject({
      limit: hits,
      windowSeconds: z.int().min(1).max(authLimits.rateSeconds).default(60),
      /** A fixed window starts at its first hit. In a sliding window, each hit counts for `windowSeconds`. */
      sliding: z.boolean().default(false),
      by: hits.default(1),
      /**
       * If true, the command grants as much of `by` as the limit allows, and is refused only if it can grant
       * nothing.
       */
      partial: z.boolean().default(false),
    })
    .refine(({ by, limit, partial }) => partial || by <= limit, {
      path: ["by"],
      error: "is over the limit, so it could never be counted",
    }),
  decide(window: RateWindowState, { limit, windowSeconds, sliding, by, partial }, { now }) {
    const slots = unexpiredSlots(window, now);
    const count = sumOf(slots);
    const available = Math.max(0, limit - count);
    const minHits = partial ? 1 : by;
    if (available < minHits) {
      const retryAfterMs = timeWhenFreed(slots, count + minHits - limit) - now;
      const details = { count, remaining: available, retryAfterMs };
      return refuse("rate_limited", `the limit of ${limit} is reached`).detailing(details);
    }
    const granted = Math.min(by, available);
    const latest = slots.at(-1)?.until;
    const until = sliding
      ? Math.max(latest ?? 0, slidingEnd(now, windowSeconds))
      : (latest ?? now + windowSeconds * 1000);
    return accept(Incremented({ by: granted, until })).returning({
      granted,
      count: count + granted,
      remaining: available - granted,
      resetAfterMs: until - now,
    });
  },
});

/** Removes the newest hits, for example after a sign-in attempt succeeds. */
const decrement = command({
  input: z.strictObject({ by: hits.default(1) }),
  decide(window: RateWindowState, requested, { now }) {
    const count = sumOf(unexpiredSlots(window, now));
    const by = Math.min(requested.by, count);
    return (by === 0 ? accept() : accept(Decremented({ by }))).returning({ count: count - by });
  },
});

const read = query({
  input: noInput,
  read(window: RateWindowState, _, { now }) {
    const slots = unexpiredSlots(window, now);
    return { count: sumOf(slots), resetAfterMs: (slots.at(-1)?.until ?? now) - now };
  },
});

const reset = command({
  input: noInput,
  decide: (window: RateWindowState) => (window.status === "idle" ? accept() : accept(Reset({}))),
});

/** A fixed-window or sliding-window rate limiter. The key names a purpose and a client, such as `scim-auth:<ip>`. */
export const rateWindow = defineActor({
  events: rateWindowEvents,
  group: scratch,
  per: "key",
  lifecycle,
  initial: { slots: [] },
  evolve: {
    Incremented(window: RateWindowState, { by, until }, { time }) {
      const slots = unexpiredSlots(window, time);
      // The slots run out only if callers use different window lengths. The last slot is then merged with the
      // new one, so its hits count for longer, and never for less time.
      const mergesWithLast = slots.at(-1)?.until === until || slots.length > slidingSteps;
      const count = by + (mergesWithLast ? (slots.pop()?.count ?? 0) : 0);
      return { slots: slots.concat({ count, until }) };
    },
    Decremented(window, { by }, { time }) {
      const slots = unexpiredSlots(window, time);
      let kept = sumOf(slots) - by;
      const shortened = slots.map(({ count, until }) => {
        const slot = { count: Math.min(count, kept), until };
        kept -= slot.count;
        return slot;
      });
      return { slots: shortened.filter(({ count }) => count > 0) };
    },
    Reset: () => ({ slots: [] }),
  },
  expiresAt: ({ slots }) => slots.at(-1)?.until ?? 0,
  onClockReset: () => "discard",
  mostKeys: authLimits.rateKeys,
  unaudited: ["rate_limited"],
  commands: { increment, decrement, read, reset },
});

/** Returns when a new hit expires. It rounds up to a step, so that no period of `windowSeconds` exceeds the limit. */
function slidingEnd(now: number, windowSeconds: number): number {
  const stepMs = Math.ceil((windowSeconds * 1000) / slidingSteps);
  return Math.ceil((now + windowSeconds * 1000) / stepMs) * stepMs;
}

function unexpiredSlots({ slots }: RateWindowState, now: number): HitGroup[] {
  return slots.filter(({ until }) => until > now);
}

function sumOf(slots: readonly HitGroup[]): number {
  return slots.reduce((sum, { count }) => sum + count, 0);
}

/** Returns the time by which `requested` hits will have expired. */
function timeWhenFreed(slots: readonly HitGroup[], requested: number): number {
  let freed = 0;
  for (const { count, until } of slots) {
    freed += count;
    if (freed >= requested) return until;
  }
  invariant(false, "a window holds the hits that exceed its limit");
}
