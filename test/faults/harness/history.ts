import type { Entry } from "../../../src/engine/model/entry.js";
import type { Reply, Request } from "../../../src/index.js";

/** Every moment in a history is `performance.now()` in the one process that makes all the calls. */
type Timestamp = number;

export interface Call {
  /** Sent as the correlation ID, by which the call's entries are found in the log. */
  readonly tag: string;
  readonly request: Request;
  readonly via: "direct" | "queued" | "enqueue" | "plain";
  /** A strong read, which leaves no entry. */
  readonly isRead?: boolean;
  readonly isProbe?: boolean;
  /** Of all the calls that name one value here, one may be accepted. */
  readonly oneTime?: string;
  /** The refusals that the workload has reason to expect. */
  readonly mayBeRefused?: readonly string[];
  /** Calls with the same name here went from one publisher to one partition, in the history's order. */
  readonly sequence?: string;
  readonly sentAt: Timestamp;
  endedAt?: Timestamp;
  reply?: Reply;
  /** JetStream has confirmed that it holds the command. */
  enqueued?: boolean;
  /** The code of the error, if the call ended with its outcome unknown. */
  unknown?: string;
  retried?: boolean;
}

/** Refusals that any call may get in a fault. The command was not applied. */
export const definite = ["overloaded", "deadline_exceeded"];
export const indefinite = ["timeout", "unavailable", "outcome_unknown"];

/** For a call that only prepares a step, which is left out if a fault is in its way. */
export function ignoreTransientError(error: { code?: string }): undefined {
  if (![...definite, ...indefinite].includes(error.code)) throw error;
}

/** A typed call, which may be several commands. */
export interface Use {
  /** "ok" or the error's. Not set while the call is under way. */
  code?: string;
  position?: string;
  retries: number;
}

/** All the uses of one thing that can be used once. */
export interface Race {
  readonly thing: string;
  /** What a loser is told. */
  readonly refusal: string;
  readonly uses: Use[];
}

/** The rotations of a refresh family that has one holder. */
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
  /** The true time of day when it was read. */
  readonly seenAt: number;
}

export interface Violation {
  readonly rule: string;
  readonly problem: string;
  readonly evidence?: unknown;
}

/** All that a run has observed. The checker needs nothing else. */
export class History {
  readonly calls: Call[] = [];
  readonly races: Race[] = [];
  readonly chains: Chain[] = [];
  /** Each partition's commits in the stream's order, read as they were written and so before any trim. */
  readonly log = new Map<string, SeenCommit[]>();
  /** Spans in which NATS had no quorum, or no server. */
  readonly outages: { from: Timestamp; to: Timestamp }[] = [];
  /** Spans, by the true time of day, in which the clocks of all hosts and of NATS were ahead. */
  readonly clockErrors: { aheadMs: number; from: number; to: number }[] = [];
  /** What followers said of a key after its revocation had resolved as "everywhere". */
  readonly afterEverywhere: { follower: string; key: string; valid: boolean }[] = [];
  /** What each follower held at the end: a verdict for each key, and "seen" for each jti. */
  readonly followers: { name: string; actor: string; tenant?: string; state: Map<string, string> }[] = [];
  /** What only the run itself can see, such as a service that does not return. */
  readonly incidents: Violation[] = [];
  /** Whether the run got to its end, with every queue drained and the whole log read. */
  complete = false;
}

export interface Logged {
  readonly partition: string;
  readonly counter: number;
  /** Rises with the entry's place in its partition. */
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
