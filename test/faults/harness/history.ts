import type { Entry } from "../../../src/engine/model/entry.js";
import type { Reply, Request } from "../../../src/index.js";

/** Every timestamp is `performance.now()` in the harness process, which makes all the calls. */
type Timestamp = number;

export interface Call {
  /** Sent as the correlation ID, by which the call's entries are found in the log. */
  readonly tag: string;
  readonly request: Request;
  readonly via: "direct" | "queued" | "enqueue" | "plain";
  /** A strong read, which leaves no entry. */
  readonly isRead?: boolean;
  readonly isProbe?: boolean;
  /** The one-time value that this call uses. At most one call with the same value may be accepted. */
  readonly oneTime?: string;
  /** The refusal codes that the workload expects. */
  readonly mayBeRefused?: readonly string[];
  /**
   * Names an ordered sequence of calls from one publisher to one partition. The history lists them as they were sent.
   */
  readonly sequence?: string;
  readonly sentAt: Timestamp;
  endedAt?: Timestamp;
  reply?: Reply;
  /** JetStream has confirmed that it stored the command. */
  enqueued?: boolean;
  /** The code of the error, if the call ended with its outcome unknown. */
  unknown?: string;
  retried?: boolean;
}

/** Error codes that any call may get during a fault. They mean that the command was not applied. */
export const definite = ["overloaded", "deadline_exceeded"];
export const indefinite = ["timeout", "unavailable", "outcome_unknown"];

/** Ignores the errors that a fault can cause. Use it on a set-up call, and skip the step if that call fails. */
export function ignoreTransientError(error: { code?: string }): undefined {
  if (![...definite, ...indefinite].includes(error.code)) throw error;
}

/** One use of a one-time value or a refresh token, through the typed client. It may send several commands. */
export interface Use {
  /** "ok" or the error code. It is unset while the call is in flight. */
  code?: string;
  position?: string;
  retries: number;
  /** Whether the clock was ahead at some time in the value's life, so that a clock reset may have discarded it. */
  mayBeDiscarded?: boolean;
}

/** All the attempts to use one single-use value, such as an authorisation code. */
export interface Race {
  readonly thing: string;
  /** The refusal code that every attempt but the winner must get. */
  readonly refusal: string;
  readonly uses: Use[];
}

/** The rotations of a refresh token family that only one client holds. */
export interface Chain {
  readonly familyId: string;
  readonly uses: Use[];
}

export interface SeenCommit {
  readonly counter: number;
  readonly epoch: number;
  readonly time: number;
  readonly isClockReset?: boolean;
  readonly prev: string;
  readonly hash: string;
  readonly entries: readonly Entry[];
  /** The real time at which the recorder read the commit. */
  readonly seenAt: number;
}

export interface Violation {
  readonly rule: string;
  readonly problem: string;
  readonly evidence?: unknown;
}

/** Everything that a run observed. It is the checker's only input. */
export class History {
  readonly calls: Call[] = [];
  readonly races: Race[] = [];
  readonly chains: Chain[] = [];
  /** Each partition's commits in stream order. They are recorded as they are written, before any trimming. */
  readonly log = new Map<string, SeenCommit[]>();
  /** The periods in which NATS had no quorum, or no server. */
  readonly outages: { from: Timestamp; to: Timestamp }[] = [];
  /** The periods, in real time, in which the clocks of all hosts and of NATS were ahead, and when each was reset. */
  readonly clockErrors: { aheadMs: number; from: number; to: number; resetAt: number }[] = [];
  /** Each follower's verdict on a key, taken after a revocation with `until: "everywhere"` resolved. */
  readonly afterEverywhere: { follower: string; key: string; valid: boolean }[] = [];
  /** What each follower held at the end: a verdict for each key, and "seen" for each jti. */
  readonly followers: { name: string; actor: string; tenant?: string; state: Map<string, string> }[] = [];
  /** Violations that the harness detected during the run, such as a failure to recover. */
  readonly incidents: Violation[] = [];
  /** Whether the run finished, with every queue drained and the whole log read. */
  complete = false;
}

export interface Logged {
  readonly partition: string;
  readonly counter: number;
  /** Increases with the entry's position in its partition. */
  readonly rank: number;
  readonly entry: Entry;
}

export function entriesIn({ log }: Pick<History, "log">): Logged[] {
  return [...log]
    .flatMap(([partition, commits]) =>
      commits.flatMap(({ counter, entries }) => entries.map((entry) => ({ partition, counter, entry }))),
    )
    .map((logged, rank) => ({ ...logged, rank }));
}

export function groupBy<T>(items: Iterable<T>, nameOf: (item: T) => string | undefined): Map<string, T[]> {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const name = nameOf(item);
    if (name !== undefined && !groups.get(name)?.push(item)) groups.set(name, [item]);
  }
  return groups;
}
