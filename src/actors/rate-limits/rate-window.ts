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

/** Hits that stop counting at the same moment. */
interface HitGroup {
  readonly count: number;
  readonly until: number;
}

export interface RateWindowState {
  readonly status: "idle" | "counting";
  /** Oldest first. A fixed window has one. */
  readonly slots: readonly HitGroup[];
}

/** A sliding window moves in this many steps, which bounds its state whatever its limit. */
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
      /** A fixed window opens with its first hit. In a sliding one, each hit counts for a window's length. */
      sliding: z.boolean().default(false),
      by: hits.default(1),
      /** Takes as much of `by` as there is room for, and is refused only if there is none. */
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

/** Gives back the newest hits, such as that of an attempt which turned out to be good. */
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

/** So many hits in so many seconds, for a key that names a purpose and whom it limits: `scim-auth:<ip>`. */
export const rateWindow = defineActor({
  events: rateWindowEvents,
  group: scratch,
  per: "key",
  lifecycle,
  initial: { slots: [] },
  evolve: {
    Incremented(window: RateWindowState, { by, until }, { time }) {
      const slots = unexpiredSlots(window, time);
      // The slots run out only if callers disagree on the window. Hits then count for longer, never less.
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

/** Rounded up to a step, so that no stretch of a window's length ever holds more than the limit. */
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

/** When so many hits will have stopped counting. */
function timeWhenFreed(slots: readonly HitGroup[], requested: number): number {
  let freed = 0;
  for (const { count, until } of slots) {
    freed += count;
    if (freed >= requested) return until;
  }
  invariant(false, "a window holds the hits that exceed its limit");
}
