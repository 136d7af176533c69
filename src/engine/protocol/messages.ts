import type { Refusal } from "../model/decision.js";

export const defaultTenant = "default";
export const replyToHeader = "Latchlog-Reply-To";

/** The one command that a host carries out itself. No actor's name can begin with an underscore. */
export const clockResetRequest = { actor: "_clock", command: "reset" } as const;

/** `queued` is stored by JetStream until a host takes it, in order. `direct` is request/reply. */
export type Lane = "queued" | "direct";

/** A command, as it goes over the wire. */
export interface Request {
  /** Sending the same ID again gives the first outcome. */
  readonly id?: string | undefined;
  readonly tenant?: string | undefined;
  readonly actor: string;
  readonly key?: string | undefined;
  readonly command: string;
  readonly data?: unknown;
  /** Milliseconds since 1970, or ISO 8601. After it the command is refused. */
  readonly deadline?: number | string | undefined;
  readonly correlationId?: string | undefined;
  /** Remember the ID for a day, rather than for minutes. */
  readonly remember?: "24h" | undefined;
}

export type Reply<Result = Record<string, unknown>> = Success<Result> | Failure;

export interface Success<Result = Record<string, unknown>> {
  readonly id: string;
  readonly ok: true;
  readonly result: Result;
  /** The commit that holds the command or, for a read, that it saw. */
  readonly position: string;
}

export interface Failure {
  /** Null if the message could not be read far enough to find one. */
  readonly id: string | null;
  readonly ok: false;
  readonly error: Refusal;
  /** Set when the refusal is an entry in the log. */
  readonly position?: string | undefined;
}

export function failure(id: string | null, code: string, message: string): Failure {
  return { id, ok: false, error: { code, message } };
}

/** The answer to `everywhere`: whether it holds now, and if not, how long that may take. */
export interface PropagationStatus {
  readonly everywhere: boolean;
  readonly withinMs: number;
  readonly waitingFor: number;
}

export type PropagationReply = { readonly ok: true; readonly result: PropagationStatus } | Failure;

export interface HostStatus {
  readonly id: string;
  readonly region: string | undefined;
  readonly startedAt: number;
  readonly leaving: boolean;
  /** Fingerprints of the master keys that this host was given. */
  readonly masterKeys: readonly string[];
  /** The live hosts that this one knows, itself included. */
  readonly peers: readonly string[];
  readonly partitions: readonly OwnedStatus[];
  /** Why this host cannot own a partition, by its name; `host` is for the host as a whole. */
  readonly problems: Readonly<Record<string, string>>;
  /** Commands turned away without an entry since this host started, by code. */
  readonly turnedAway: Readonly<Record<string, number>>;
  readonly followers: readonly FollowerLease[];
}

export interface OwnedStatus {
  readonly name: string;
  readonly epoch: number;
  readonly counter: number;
  readonly rows: number;
  readonly rememberedIds: number;
  /** Commands that the host has received and not yet decided. */
  readonly waiting: number;
  /** Queued messages that it has yet to read. */
  readonly unread: number;
  readonly reactions: readonly ReactionStatus[];
}

export interface ReactionStatus {
  readonly name: string;
  /** Commits that it has yet to read. */
  readonly lag: number;
  readonly problem: string | undefined;
}

export interface FollowerLease {
  readonly id: string;
  readonly caller: string;
  readonly projection: string;
  readonly version: number;
  readonly expiresInMs: number;
  /** The last commit applied from each partition, when the lease was last renewed. */
  readonly counters: Readonly<Record<string, number>>;
}
