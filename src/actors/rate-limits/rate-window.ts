import { createMachine } from "xstate";
import { z } from "zod";
import { invariant } from "../../engine/base/errors.js";
import { instant } from "../../engine/base/schemas.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { type Accepted, accept, refuse } from "../../engine/model/decision.js";
import type { Event } from "../../engine/model/events.js";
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
  /** The length of the window under which the hits were counted. Older releases did not record it. */
  readonly windowMs?: number;
}

/** How long a command's rule makes a hit count. */
interface Timing {
  readonly windowMs: number;
  /** Expiry times are rounded up to a multiple of this, so that no period of `windowMs` exceeds the limit. */
  readonly stepMs: number;
}

/** A sliding window with a higher limit than this advances in this many steps, which bounds the size of its state. */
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
      windowSeconds: z.number().min(0.001).max(authLimits.rateSeconds).default(60),
      /** A fixed window starts at its first hit. In a sliding window, each hit counts for `windowSeconds`. */
      sliding: z.boolean().default(false),
      by: hits.default(1),
      /**
       * If true, the command grants as much of `by` as the limit allows, and is refused only if it can grant
       * nothing.
       */
      partial: z.boolean().default(false),
      /**
       * The `resetAt` of an earlier result. The command then gives back `by` of the hits that it granted, instead of
       * counting more. It does nothing if that window has ended.
       */
      refundTo: instant.optional(),
    })
    .refine(({ by, limit, partial }) => partial || by <= limit, {
      path: ["by"],
      error: "is over the limit, so it could never be counted",
    }),
  decide(window: RateWindowState, { limit, windowSeconds, sliding, by, partial, refundTo }, { now }) {
    const resultOf = (granted: number, count: number, resetAt: number) => ({
      granted,
      count,
      remaining: Math.max(0, limit - count),
      resetAfterMs: resetAt - now,
      resetAt,
    });
    const stored = unexpiredSlots(window, now);
    if (refundTo !== undefined) {
      const newest = stored.at(-1);
      const refunded = newest?.until === refundTo ? Math.min(by, newest.count) : 0;
      return removing(refunded).returning(resultOf(0, sumOf(stored) - refunded, newest?.until ?? now));
    }

    const windowMs = Math.round(windowSeconds * 1000);
    const timing = {
      windowMs,
      stepMs: sliding && limit > slidingSteps ? Math.ceil(windowMs / slidingSteps) : 1,
    };
    const slots = retimed(stored, window.windowMs ?? windowMs, timing, now);
    // A refused command records a changed rule too. The hits would otherwise expire as the old rule said.
    const moved = eventsToReplace(stored, slots);
    const isLengthRecorded = moved.length === 0 && window.windowMs === windowMs;
    const length = isLengthRecorded ? [] : [Incremented({ by: 0, until: now + windowMs })];

    const count = sumOf(slots);
    const available = Math.max(0, limit - count);
    const minHits = partial ? 1 : by;
    if (available < minHits) {
      const retryAfterMs = timeWhenFreed(slots, count + minHits - limit) - now;
      const details = { count, remaining: available, retryAfterMs };
      return refuse("rate_limited", `the limit of ${limit} is reached`, ...moved, ...length).detailing(
        details,
      );
    }
    const granted = Math.min(by, available);
    const until = (sliding ? undefined : slots.at(-1)?.until) ?? roundedUp(now + windowMs, timing);
    return accept(...moved, Incremented({ by: granted, until }), ...length).returning(
      resultOf(granted, count + granted, until),
    );
  },
});

/** Removes the newest hits, for example after a sign-in attempt succeeds. */
const decrement = command({
  input: z.strictObject({ by: hits.default(1) }),
  decide(window: RateWindowState, requested, { now }) {
    const count = sumOf(unexpiredSlots(window, now));
    const by = Math.min(requested.by, count);
    return removing(by).returning({ count: count - by });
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
      if (by === 0) return { slots, windowMs: until - time };
      // If the slots run out, the last one is merged with the new one. Its hits then count for longer, and never
      // for less time.
      const mergesWithLast = slots.at(-1)?.until === until || slots.length > slidingSteps;
      const count = by + (mergesWithLast ? (slots.pop()?.count ?? 0) : 0);
      return { ...window, slots: slots.concat({ count, until }) };
    },
    Decremented(window, { by }, { time }) {
      const slots = unexpiredSlots(window, time);
      let kept = sumOf(slots) - by;
      const shortened = slots.map(({ count, until }) => {
        const slot = { count: Math.min(count, kept), until };
        kept -= slot.count;
        return slot;
      });
      return { ...window, slots: shortened.filter(({ count }) => count > 0) };
    },
    Reset: () => ({ slots: [] }),
  },
  expiresAt: ({ slots }) => slots.at(-1)?.until ?? 0,
  onClockReset: () => "discard",
  mostKeys: authLimits.rateKeys,
  unaudited: ["rate_limited"],
  commands: { increment, decrement, read, reset },
});

function removing(by: number): Accepted {
  return by === 0 ? accept() : accept(Decremented({ by }));
}

/**
 * Returns hits that were counted in a window of `oldWindowMs` as they would have been counted under `timing`. None
 * of them outlasts a new hit.
 */
function retimed(slots: readonly HitGroup[], oldWindowMs: number, timing: Timing, now: number): HitGroup[] {
  return slots
    .map(({ count, until }) => ({
      count,
      until: roundedUp(Math.min(until - oldWindowMs, now) + timing.windowMs, timing),
    }))
    .filter(({ until }) => until > now);
}

function eventsToReplace(stored: readonly HitGroup[], slots: readonly HitGroup[]): Event[] {
  if (stored.every(({ until }, index) => until === slots[index]?.until)) return [];
  return [Reset({}), ...slots.map(({ count, until }) => Incremented({ by: count, until }))];
}

function roundedUp(time: number, { stepMs }: Timing): number {
  return Math.ceil(time / stepMs) * stepMs;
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
