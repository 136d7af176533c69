import { hasCode } from "./errors.js";
import { limits } from "./limits.js";
import type { Runtime } from "./runtime.js";

/** Exponential backoff: the delay starts at `firstMs` and doubles with each failure, up to `maxMs`. */
export interface RetryPolicy {
  readonly firstMs: number;
  readonly maxMs: number;
  /** Give up once this long has passed since the first attempt. Default: never. */
  readonly giveUpAfterMs?: number;
  /** Give up after this many attempts. Default: never. */
  readonly maxAttempts?: number;
}

/** The policy for every kind of retry in Latchlog. */
export const retryPolicies = {
  /** A request that can wait until a NATS cluster has started or has elected its leaders. */
  natsUnavailable: { firstMs: 20, maxMs: 1000, giveUpAfterMs: 30_000 },
  /** A conditional append. It outlasts a NATS election, so that an election does not force a partition to reload. */
  append: { firstMs: 5, maxMs: 250, giveUpAfterMs: 15_000 },
  /** A read whose answer may be stale, because it may have come from a deposed NATS leader. */
  staleRead: { firstMs: 2, maxMs: 20, maxAttempts: 8 },
  /** Creating a consumer again after the last one failed. */
  consumer: { firstMs: 5, maxMs: 500 },
  /** A client's publish to a command queue. */
  enqueue: { firstMs: 20, maxMs: 250 },
  /** A client's resend of a command that was rejected with a temporary error. */
  resend: { firstMs: 10, maxMs: 160 },
  /** A client's polling for an outcome, such as whether a commit has reached every follower. */
  poll: { firstMs: 10, maxMs: 250 },
  /** The intake router's publish to a partition's queue, which may be full. */
  forward: { firstMs: 20, maxMs: 500 },
  leaseRenewal: { firstMs: 20, maxMs: 500 },
  followerRebuild: { firstMs: 20, maxMs: 10_000 },
  /** Acquiring a partition after a failure that usually passes by itself. */
  takeover: { firstMs: 20, maxMs: 1000 },
  /** Acquiring a partition after a failure that usually needs an operator. */
  takeoverAfterLastingFailure: { firstMs: 1000, maxMs: 30_000 },
  reaction: { firstMs: 100, maxMs: 60_000 },
  /** Firing a timer again, because it is still due after its command has run. */
  timer: { firstMs: 100, maxMs: limits.timerRetryMs },
  snapshot: { firstMs: 1000, maxMs: 5 * 60_000 },
  /** A background reader of the log, such as the audit index. */
  backgroundRead: { firstMs: 100, maxMs: 5000 },
  /** Restarting a child process that has exited. */
  childProcess: { firstMs: 100, maxMs: 60_000 },
} as const satisfies Record<string, RetryPolicy>;

/** The delay after `failures` earlier failures. It has jitter, so that callers who failed together spread out. */
export function backoffMs(runtime: Runtime, { firstMs, maxMs }: RetryPolicy, failures: number): number {
  return Math.min(maxMs, firstMs * 2 ** failures) * (0.75 + runtime.random() / 4);
}

export interface RetryOptions {
  /** Default: errors with the code `unavailable`. */
  readonly shouldRetry?: (error: unknown) => boolean;
  /** After this signal aborts, the next failure is thrown instead of being retried. */
  readonly signal?: AbortSignal | undefined;
}

/** Calls `attempt` until it succeeds. It throws the last error if that is not retryable, or the policy gives up. */
export async function retry<T>(
  runtime: Runtime,
  policy: RetryPolicy,
  attempt: () => Promise<T>,
  { shouldRetry = isUnavailable, signal }: RetryOptions = {},
): Promise<T> {
  const { giveUpAfterMs = Number.POSITIVE_INFINITY, maxAttempts = Number.POSITIVE_INFINITY } = policy;
  const giveUpAt = runtime.monotonicNow() + giveUpAfterMs;
  for (let failures = 0; ; failures++) {
    try {
      return await attempt();
    } catch (error) {
      const isOver = failures + 1 >= maxAttempts || runtime.monotonicNow() > giveUpAt || signal?.aborted;
      if (isOver || !shouldRetry(error)) throw error;
      await runtime.sleep(backoffMs(runtime, policy, failures), signal);
    }
  }
}

function isUnavailable(error: unknown): boolean {
  return hasCode(error, "unavailable");
}
