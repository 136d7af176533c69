import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { tokenBucketEvents } from "../../events/rate-limits/token-bucket.js";
import { noInput } from "../shared/fields.js";
import { scratch } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";

const { Taken, Reset } = tokenBucketEvents;

/** The state counts missing tokens, not remaining ones, so a full bucket of any capacity needs no stored state. */
export interface TokenBucketState {
  readonly status: "full" | "refilling";
  readonly missing: number;
  readonly at: number;
  readonly refillPerMinute: number;
}

const minuteMs = 60_000;
/** The tolerance for floating-point rounding. Any shortfall still counts as missing, so no extra tokens are created. */
const roundingTolerance = 1e-6;

const lifecycle = createMachine({
  initial: "full",
  states: {
    full: { on: { Taken: "refilling" } },
    refilling: { on: { Taken: "refilling", Reset: "full" } },
  },
});

const full = { missing: 0, at: 0, refillPerMinute: 1 };

const tokens = z.number().min(0.001).max(authLimits.rateCount);

const takeInput = z
  .strictObject({
    cost: tokens.default(1),
    capacity: tokens.default(100),
    refillPerMinute: z.number().positive().max(authLimits.rateCount).default(100),
  })
  .refine(({ cost, capacity }) => cost <= capacity, {
    path: ["cost"],
    error: "is over the capacity, so it could never be taken",
  })
  .refine(({ capacity, refillPerMinute }) => (capacity / refillPerMinute) * 60 <= authLimits.rateSeconds, {
    path: ["refillPerMinute"],
    error: `an empty bucket must fill within ${authLimits.rateSeconds} seconds`,
  });

type Take = z.output<typeof takeInput>;

const take = command({
  input: takeInput,
  decide(stored: TokenBucketState, input, { now }) {
    const { cost, refillPerMinute } = input;
    const bucket = underRule(stored, input, now);
    // A refused command records a new rule too. The bucket would otherwise go on refilling under the old one.
    const carriedOver =
      bucket === stored ? [] : [Reset({}), Taken({ cost: bucket.missing, refillPerMinute })];
    const { remaining, retryAfterMs } = availability(bucket, input, now);
    if (retryAfterMs > 0) {
      const details = { remaining, retryAfterMs };
      return refuse("rate_limited", "too few tokens are left", ...carriedOver).detailing(details);
    }
    const result = { remaining: rounded(remaining - cost) };
    return accept(...carriedOver, Taken({ cost, refillPerMinute })).returning(result);
  },
});

/** Reports what `take` would do, without taking tokens. A `retryAfterMs` of 0 means that `take` would succeed. */
const peek = query({
  input: takeInput,
  read: (bucket: TokenBucketState, input, { now }) => availability(underRule(bucket, input, now), input, now),
});

const reset = command({
  input: noInput,
  decide: (bucket: TokenBucketState) => (bucket.status === "full" ? accept() : accept(Reset({}))),
});

/**
 * A token bucket rate limiter, which allows a burst and then a steady rate. Each command gives the capacity and
 * rate.
 */
export const tokenBucket = defineActor({
  events: tokenBucketEvents,
  group: scratch,
  per: "key",
  lifecycle,
  initial: full,
  evolve: {
    Taken: (bucket: TokenBucketState, { cost, refillPerMinute }, { time }) => ({
      missing: missingAt(bucket, time) + cost,
      at: Math.max(bucket.at, time),
      refillPerMinute,
    }),
    Reset: (_, __, { time }) => ({ ...full, at: time }),
  },
  expiresAt: (bucket) => bucket.at + refillMs(bucket, bucket.missing),
  onClockReset: () => "discard",
  mostKeys: authLimits.rateKeys,
  unaudited: ["rate_limited"],
  commands: { take, peek, reset },
});

/**
 * Returns the bucket as it is under a command's rule, or `bucket` itself if the rule changes nothing. The time since
 * the last take counts at the faster of the two rates, and the bucket is at worst empty.
 */
function underRule(
  bucket: TokenBucketState,
  { capacity, refillPerMinute }: Take,
  now: number,
): TokenBucketState {
  const fits = missingAt(bucket, now) <= capacity + roundingTolerance;
  if (bucket.status === "full" || (fits && bucket.refillPerMinute === refillPerMinute)) return bucket;
  const faster = Math.max(bucket.refillPerMinute, refillPerMinute);
  const missing = Math.min(capacity, missingAt({ ...bucket, refillPerMinute: faster }, now));
  return { status: "refilling", missing, at: now, refillPerMinute };
}

function availability(
  bucket: TokenBucketState,
  { cost, capacity }: Take,
  now: number,
): { remaining: number; retryAfterMs: number } {
  const left = capacity - missingAt(bucket, now);
  const shortfall = cost - left - roundingTolerance;
  return { remaining: rounded(left), retryAfterMs: shortfall > 0 ? refillMs(bucket, shortfall) : 0 };
}

function missingAt({ missing, at, refillPerMinute }: TokenBucketState, now: number): number {
  return Math.max(0, missing - (Math.max(0, now - at) * refillPerMinute) / minuteMs);
}

function refillMs({ refillPerMinute }: TokenBucketState, amount: number): number {
  return Math.ceil((amount * minuteMs) / refillPerMinute);
}

function rounded(amount: number): number {
  return Math.max(0, Math.round(amount * 1e6) / 1e6);
}
