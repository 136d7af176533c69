import type { Refusal } from "../model/decision.js";

export const defaultTenant = "default";
export const replyToHeader = "Latchlog-Reply-To";

/** The only command that a host executes without an actor. Actor names cannot begin with `_`, so none can clash. */
export const clockResetRequest = { actor: "_clock", command: "reset" } as const;

/**
 * How a command reaches its host. On the `queued` lane, JetStream stores commands in order until a host reads them.
 * The `direct` lane uses NATS request-reply.
 */
export type Lane = "queued" | "direct";

/** A command as the caller gives it. It has the same fields on the wire. */
export interface Request {
  /** The idempotency key. A command that repeats an ID gets the outcome of the first command with that ID. */
  readonly id?: string | undefined;
  readonly tenant?: string | undefined;
  readonly actor: string;
  readonly key?: string | undefined;
  readonly command: string;
  readonly data?: unknown;
  /** The command is refused after this time. Give milliseconds since 1970, or an ISO 8601 time. */
  readonly deadline?: number | string | undefined;
  readonly correlationId?: string | undefined;
  /** Deduplicates the command's ID for 24 hours, instead of for a few minutes. */
  readonly remember?: "24h" | undefined;
}

export type Reply<Result = Record<string, unknown>> = Success<Result> | Failure;

export interface Success<Result = Record<string, unknown>> {
  readonly id: string;
  readonly ok: true;
  readonly result: Result;
  /** The position of the commit that holds the command. For a read, it is the latest commit that the read saw. */
  readonly position: string;
}

export interface Failure {
  /** The command's ID, or null if the message was too malformed to contain one. */
  readonly id: string | null;
  readonly ok: false;
  readonly error: Refusal;
  /** Set when the refusal is an entry in the log. */
  readonly position?: string | undefined;
}

export function failure(id: string | null, code: string, message: string): Failure {
  return { id, ok: false, error: { code, message } };
}

/**
 * A host's answer to whether a commit has reached every follower. If it has not, `waitingFor` counts the followers
 * that may lack it, and `withinMs` says how long the wait for them may take.
 */
export interface PropagationStatus {
  readonly everywhere: boolean;
  readonly withinMs: number;
  readonly waitingFor: number;
}

export type PropagationReply = { readonly ok: true; readonly result: PropagationStatus } | Failure;

/** A host's reply to a status request. */
export interface HostStatus {
  readonly id: string;
  readonly region: string | undefined;
  readonly startedAt: number;
  readonly leaving: boolean;
  /** Fingerprints of the master keys that this host was given. */
  readonly masterKeys: readonly string[];
  /** The live hosts that this one knows, itself included. */
  readonly peers: readonly string[];
  readonly partitions: readonly OwnedPartitionStatus[];
  /** The partitions for which this host is the standby. Hosts of the first release do not report it. */
  readonly standbys?: readonly StandbyStatus[];
  /**
   * This host's ownership state for each partition that is not `idle` here, keyed by partition name. Hosts of the
   * first release do not report it.
   */
  readonly ownership?: Readonly<Record<string, string>>;
  /**
   * Why this host cannot own a partition, keyed by partition name. The key `host` is for a problem with the whole
   * host.
   */
  readonly problems: Readonly<Record<string, string>>;
  /** The number of commands rejected without a log entry since this host started, keyed by error code. */
  readonly turnedAway: Readonly<Record<string, number>>;
  readonly followers: readonly LeaseStatus[];
}

/** The status of one partition, as its owner reports it. */
export interface OwnedPartitionStatus {
  readonly name: string;
  readonly epoch: number;
  readonly counter: number;
  readonly rows: number;
  readonly rememberedIds: number;
  /** Commands that the host has received and not yet decided. */
  readonly waiting: number;
  /** Messages in the partition's queue that the host has not yet read. */
  readonly unread: number;
  readonly reactions: readonly ReactionStatus[];
}

/** The status of one partition, as its standby reports it. */
export interface StandbyStatus {
  readonly name: string;
  /** The last commit that the standby has applied. */
  readonly counter: number;
  /** The commits that the log was last known to hold beyond that one. */
  readonly unread: number;
}

export interface ReactionStatus {
  readonly name: string;
  /** Commits that the reaction has not yet read. */
  readonly lag: number;
  readonly problem: string | undefined;
}

/** The status of one follower's lease, as a host sees it. */
export interface LeaseStatus {
  readonly id: string;
  readonly caller: string;
  readonly projection: string;
  readonly version: number;
  readonly expiresInMs: number;
  /** The last commit applied from each partition, when the lease was last renewed. */
  readonly counters: Readonly<Record<string, number>>;
}
