import {
  JetStreamApiCodes,
  JetStreamApiError,
  type JetStreamManager,
  jetstreamManager,
  type StreamInfo,
} from "@nats-io/jetstream";
import {
  ClosedConnectionError,
  DrainingConnectionError,
  type MsgHdrs,
  MsgHdrsImpl,
  PermissionViolationError,
  RequestError,
} from "@nats-io/transport-node";
import { hasCode, invariant, LatchlogError } from "../base/errors.js";
import { retry, retryPolicies } from "../base/retry.js";
import type { Runtime } from "../base/runtime.js";
import { systemRuntime } from "../base/system-runtime.js";
import { connectNats, domainOf, type NatsOptions, type NatsPort } from "./connection/connect.js";
import { ReadBudget } from "./read-budget.js";
import { clusterRequired, describeRefusal, noLeader, Refusals } from "./refusals.js";
import { inboxPrefixOf, type StreamSubject, type SubjectNames } from "./subject-names.js";

export interface StoredMessage {
  readonly seq: number;
  readonly subject: string;
  readonly data: Buffer;
  readonly headers: MsgHdrs | undefined;
}

interface ApiReply {
  readonly error?: { code: number; err_code: number; description: string };
  /** The answer to a write names the stream, even if it is an error. */
  readonly stream?: string;
}

/** A stream that only an operator can make room in has reached its `max_bytes`. */
class FullStreamError extends JetStreamApiError {
  constructor(
    error: NonNullable<ApiReply["error"]>,
    readonly stream: string,
  ) {
    super(error);
  }
}

/** The metadata key for a stream's random identity. A stream that is deleted and recreated gets a new identity. */
export const identityKey = "latchlog.id";

const requestTimeoutMs = 2500;
/** What has no room left, by JetStream's error code. */
const exceededLimits = new Map<number | undefined, string>([
  [10002, "the account's `max_file`"],
  [10023, "the server's `max_file_store`"],
]);

/**
 * A NATS connection, with the JetStream calls that Latchlog makes. Failures are thrown as `LatchlogError`s. Writes
 * are never retried here.
 */
export class JetStream {
  /** Listeners that are called after each reconnect. Any request that was in flight has been lost by then. */
  readonly onReconnect = new Set<() => void>();
  /** When the connection was lost, on the monotonic clock. It is undefined while the connection is up. */
  disconnectedAt: number | undefined;
  /** Listeners that are called with the error of each `publish` that fails. */
  readonly onWriteFailed = new Set<(error: unknown) => void>();
  readonly refusals: Refusals;
  readonly readBudget: ReadBudget;

  constructor(
    readonly runtime: Runtime,
    readonly nats: NatsPort,
    readonly names: SubjectNames,
    readonly manager: JetStreamManager,
    readonly inboxPrefix?: string,
    readonly domain?: string,
  ) {
    this.refusals = new Refusals(runtime, nats);
    this.readBudget = new ReadBudget(runtime, nats);
    void this.watchConnection();
  }

  /**
   * Connects to NATS. Each caller gets its own inbox prefix, so that NATS permissions can keep its replies private.
   */
  static async connect(options: NatsOptions, names: SubjectNames, caller?: string): Promise<JetStream> {
    const inboxPrefix = caller && inboxPrefixOf(caller);
    const domain = domainOf(options);
    const nats = await connectNats(options, { name: `latchlog ${caller ?? "host"}`, inboxPrefix });
    const manager = await jetstreamManager(nats, { checkAPI: false, timeout: 5000, domain });
    return new JetStream(systemRuntime, nats, names, manager, inboxPrefix, domain);
  }

  /** The subject of a JetStream API call, such as `STREAM.INFO.name`, in this connection's domain. */
  api(call: string): string {
    return this.domain === undefined ? `$JS.API.${call}` : `$JS.${this.domain}.API.${call}`;
  }

  /**
   * Whether JetStream runs on a cluster. With a domain, the connected server may be a leaf node, whose greeting says
   * nothing about that. So this makes a request that only a cluster supports, for a stream that does not exist.
   */
  async isClustered(): Promise<boolean> {
    if (this.domain === undefined) return this.nats.info?.cluster !== undefined;
    const subject = this.api(`STREAM.LEADER.STEPDOWN.${this.names.namespace}_none`);
    const answerIn = (error: unknown): boolean => {
      if (apiCodeOf(error) === clusterRequired) return false;
      if (hasCode(error, "stream_missing")) return true;
      throw error;
    };
    return this.retry(() => this.request(subject, "", "reach JetStream").then(() => true, answerIn));
  }

  /** Returns a new subject for replies. Nobody else can guess it. */
  newInbox(): string {
    return `${this.inboxPrefix ?? "_INBOX"}.${this.runtime.randomBytes(12).toString("hex")}`;
  }

  /** Retries `attempt` while it fails with `unavailable`, as requests do while a NATS cluster elects its leaders. */
  retry<T>(attempt: () => Promise<T>): Promise<T> {
    return retry(this.runtime, retryPolicies.natsUnavailable, attempt);
  }

  /** Resolves to the message's sequence once the stream has stored it. */
  async publish(subject: string, data: Uint8Array | string, headers?: MsgHdrs): Promise<number> {
    try {
      return (await this.request<{ seq: number }>(subject, data, `write to ${subject}`, headers)).seq;
    } catch (error) {
      for (const listener of this.onWriteFailed) listener(error);
      throw error;
    }
  }

  /**
   * Reads the subject's last message from the stream's leader. During a network split, a deposed leader may answer
   * with stale data: see `leader.ts`. With `skipsQueue`, the request does not wait its turn in the `ReadBudget`, so
   * it reaches NATS before anything that this connection sends later.
   */
  last({ stream, subject }: StreamSubject, { skipsQueue = false } = {}): Promise<StoredMessage | undefined> {
    return this.message(stream, { last_by_subj: subject }, skipsQueue);
  }

  at(stream: string, seq: number): Promise<StoredMessage | undefined> {
    return this.message(stream, { seq });
  }

  /** Reads the subject's first message at or after `seq`. */
  next({ stream, subject }: StreamSubject, seq: number): Promise<StoredMessage | undefined> {
    return this.message(stream, { seq, next_by_subj: subject });
  }

  info(stream: string, subjectsFilter?: string): Promise<StreamInfo> {
    const query = subjectsFilter ? JSON.stringify({ subjects_filter: subjectsFilter }) : "";
    return this.read("INFO", stream, query);
  }

  /** Counts the messages on a subject, which may have wildcards. */
  async count({ stream, subject }: StreamSubject): Promise<number> {
    const { state } = await this.info(stream, subject);
    return Object.values(state.subjects ?? {}).reduce((sum, count) => sum + count, 0);
  }

  /** Removes the subject's messages before `beforeSeq`, or all of them if `beforeSeq` is omitted. */
  async purge({ stream, subject }: StreamSubject, beforeSeq?: number): Promise<void> {
    // There is nothing before sequence 1, and NATS would treat a sequence of 0 as a request to remove everything.
    if (beforeSeq !== undefined && beforeSeq <= 1) return;
    const query = JSON.stringify({ filter: subject, seq: beforeSeq });
    await this.request(this.api(`STREAM.PURGE.${stream}`), query, `trim ${stream}`);
  }

  /** NATS's clock, in milliseconds since 1970. */
  async time(): Promise<number> {
    const { ts } = await this.info(this.names.register("meta", "*").stream);
    invariant(ts !== undefined, "a supported NATS server reports its time");
    return Date.parse(ts);
  }

  private async message(
    stream: string,
    query: object,
    skipsQueue = false,
  ): Promise<StoredMessage | undefined> {
    try {
      const read = (): Promise<{
        message: { seq: number; subject: string; data?: string; hdrs?: string };
      }> => this.read("MSG.GET", stream, JSON.stringify(query));
      const { message } = await (skipsQueue ? read() : this.readBudget.run(read));
      const { seq, subject, data = "", hdrs } = message;
      const headers =
        hdrs === undefined
          ? undefined
          : tryDecodeHeaders(() => MsgHdrsImpl.decode(Buffer.from(hdrs, "base64")));
      return { seq, subject, data: Buffer.from(data, "base64"), headers };
    } catch (error) {
      if (apiCodeOf(error) === JetStreamApiCodes.NoMessageFound) return undefined;
      throw error;
    }
  }

  /** Retries a "no leader" answer. During a network split, a cut-off server may give it before the leader answers. */
  private read<T>(verb: string, stream: string, query: string): Promise<T> {
    const request = (): Promise<T> =>
      this.request(this.api(`STREAM.${verb}.${stream}`), query, `read ${stream}`);
    const shouldRetry = (error: unknown): boolean => apiCodeOf(error) === noLeader;
    return retry(this.runtime, retryPolicies.staleRead, request, { shouldRetry });
  }

  private async request<T>(
    subject: string,
    data: Uint8Array | string,
    action: string,
    headers?: MsgHdrs,
  ): Promise<T> {
    try {
      const message = await this.unlessReconnected(
        this.nats.request(subject, data, { timeout: requestTimeoutMs, headers }),
      );
      const reply = message.json<T & ApiReply>();
      const { error, stream } = reply;
      if (error === undefined) return reply;
      const isFull = stream && error.description === "maximum bytes exceeded" && !this.names.isQueue(stream);
      throw isFull ? new FullStreamError(error, stream) : new JetStreamApiError(error);
    } catch (cause) {
      // A mistyped domain looks like a server that is down, so name the domain.
      const isInDomain = this.domain !== undefined && subject.startsWith("$JS.");
      throw this.refusals.note(
        natsFailure(cause, isInDomain ? `${action} in the JetStream domain "${this.domain}"` : action),
      );
    }
  }

  /**
   * Rejects as soon as the connection is re-established. The reply was lost with the old connection, but the NATS
   * library would wait for it until the timeout.
   */
  private unlessReconnected<T>(reply: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const onLost = (): void => reject(new Error("the connection to NATS was lost"));
      this.onReconnect.add(onLost);
      reply.then(resolve, reject).finally(() => this.onReconnect.delete(onLost));
    });
  }

  private async watchConnection(): Promise<void> {
    for await (const { type } of this.nats.status()) {
      if (type === "disconnect") this.disconnectedAt ??= this.runtime.monotonicNow();
      if (type === "reconnect") this.disconnectedAt = undefined;
      if (type === "reconnect") for (const listener of [...this.onReconnect]) listener();
    }
  }
}

/**
 * Returns undefined if a message's headers cannot be decoded. The NATS server stores some headers that its client
 * library throws on, and one such message would otherwise stop every reader.
 */
export function tryDecodeHeaders(decode: () => MsgHdrs | undefined): MsgHdrs | undefined {
  try {
    return decode();
  } catch {
    return undefined;
  }
}

/** Returns a value that differs between a stream and a recreated stream of the same name. */
export function identityOf(info: StreamInfo): string {
  return info.config.metadata?.[identityKey] ?? info.created;
}

/** Returns the JetStream error code of a failure, or undefined if the failure is not an error reply from NATS. */
export function apiCodeOf(error: unknown): number | undefined {
  const cause = error instanceof LatchlogError ? error.cause : error;
  return cause instanceof JetStreamApiError ? cause.code : undefined;
}

/** Whether a request failed because its subject had no subscriber. Such a request certainly had no effect. */
export function hadNoResponders(error: unknown): boolean {
  const cause = error instanceof LatchlogError ? error.cause : error;
  return cause instanceof RequestError && cause.isNoResponders();
}

/** Describes the storage limit for which NATS refused a request. Returns undefined for any other failure. */
export function fullStoreOf(error: unknown): string | undefined {
  const cause = error instanceof LatchlogError ? error.cause : error;
  if (cause instanceof FullStreamError)
    return `the stream ${cause.stream} is full (${cause.message}); raise --stream-bytes, or the stream's max_bytes`;
  const limit = exceededLimits.get(apiCodeOf(error));
  return limit && `the NATS store is full; raise ${limit}`;
}

/** Converts an error from the NATS library to a `LatchlogError`. Only the code `unavailable` is worth a retry. */
export function natsFailure(cause: unknown, action: string): LatchlogError {
  const fail = (code: string, reason: string): LatchlogError =>
    new LatchlogError(code, `cannot ${action}: ${reason}`, { cause });
  const root = cause instanceof RequestError ? (cause.cause ?? cause) : cause;
  if (root instanceof PermissionViolationError)
    return fail("forbidden", `this NATS user has no permission for ${root.subject}`);
  if (root instanceof ClosedConnectionError || root instanceof DrainingConnectionError) {
    return fail("closed", "the connection is closed");
  }
  if (apiCodeOf(cause) === JetStreamApiCodes.StreamNotFound) return fail("stream_missing", "no such stream");
  return fail(
    "unavailable",
    hadNoResponders(cause) ? "nothing is listening" : (fullStoreOf(cause) ?? describeRefusal(cause)),
  );
}

export function disconnectedError(): LatchlogError {
  return new LatchlogError("unavailable", "the connection to NATS is down");
}

export function toBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}
