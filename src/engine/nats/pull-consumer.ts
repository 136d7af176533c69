import type { ConsumerInfo } from "@nats-io/jetstream";
import {
  type Msg,
  type MsgHdrs,
  nanos,
  PermissionViolationError,
  type Subscription,
} from "@nats-io/transport-node";
import { Condition } from "../base/condition.js";
import { LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { type JetStream, natsFailure, type StoredMessage, toBuffer, tryDecodeHeaders } from "./jetstream.js";

const pullMessages = 100_000;
const pullMs = 3000;
const maxSilenceMs = pullMs + 1500;
const timedOut = 408;

export interface ConsumerListener {
  /** `pending` is how many more messages the server had. */
  onMessage(message: StoredMessage, pending: number): void;
  /** A pull request has ended without any message. */
  onIdle(): void;
  /** A message may have been lost, so the consumer must be replaced. */
  onLoss(): void;
  /** NATS has refused something, and would refuse it for another consumer too. */
  onFailure(error: Error): void;
}

/** An open pull request, and how much it may still deliver. */
interface Pull {
  readonly batch: number;
  messages: number;
  bytes: number;
  /** Frees the request's slot in the connection's `ReadBudget`. A small request has none. */
  readonly release: (() => void) | undefined;
}

/**
 * Pulls messages from one temporary JetStream consumer, and counts them so that it notices a loss.
 *
 * While it is behind, it makes large pull requests, which take turns in the connection's `ReadBudget` and ask only
 * for messages that are already stored. Once it has caught up, it keeps one small request open for new messages.
 */
export class PullConsumer {
  readonly name: string;
  private readonly pullSubject: string;
  private readonly action: string;
  /** The most messages that one request asks for. NATS refuses more than its `max_request_batch`. */
  private readonly batch: number;
  private readonly inbox: Subscription;
  private readonly changed: Condition;
  private pull: Pull | undefined;
  /** How many stored messages are known not to have arrived yet. */
  private backlog: number;
  private isClosed = false;
  /** Whether the latest message was the last one that its request asked for. */
  private endedBatch = false;
  /** How many messages have arrived. */
  private delivered = 0;
  /** When the last pull request was sent or the last message arrived, on the monotonic clock. */
  private lastActivityAt = 0;

  /** A pull request has no reply that could say that it was forbidden. NATS tells the connection instead. */
  private readonly onRefusal = (refusal: Error): void => {
    if (refusal instanceof PermissionViolationError && refusal.subject === this.pullSubject)
      this.listener.onFailure(natsFailure(refusal, this.action));
  };

  constructor(
    private readonly js: JetStream,
    { name, stream_name, config, num_pending }: ConsumerInfo,
    private readonly listener: ConsumerListener,
  ) {
    this.name = name;
    this.pullSubject = js.api(`CONSUMER.MSG.NEXT.${stream_name}.${name}`);
    this.action = `read ${stream_name}`;
    this.batch = Math.min(pullMessages, config.max_batch || pullMessages);
    this.backlog = num_pending;
    this.changed = new Condition(js.runtime);
    this.inbox = js.nats.subscribe(js.newInbox(), {
      callback: (error, message) => {
        if (this.isClosed) return;
        if (error) listener.onFailure(natsFailure(error, this.action));
        else this.receive(message);
      },
    });
    // Closing the connection closes the inbox. Stop waiting then, so that no timer keeps the process alive.
    void this.inbox.closed.then(
      () => this.isClosed || listener.onFailure(new LatchlogError("closed", "the connection is closed")),
    );
    js.refusals.confirmSubscriptions().catch((error: Error) => this.isClosed || listener.onFailure(error));
    js.refusals.listeners.add(this.onRefusal);
  }

  /** Resolves when a message has arrived, when none has for a few seconds, or when the consumer is closed. */
  async wait(): Promise<void> {
    const { delivered } = this;
    const silenceMs = (): number => this.js.runtime.monotonicNow() - this.lastActivityAt;
    while (!this.isClosed && this.delivered === delivered) {
      if (this.pull === undefined) await this.sendPull();
      if (this.isClosed) return;
      await this.changed.wait(maxSilenceMs - silenceMs());
      if (this.pull !== undefined && silenceMs() >= maxSilenceMs - 1) this.listener.onLoss();
      if (this.backlog === 0) return;
    }
  }

  /** Stops receiving. It does not delete the consumer from the server. */
  close(): void {
    this.isClosed = true;
    this.endPull();
    this.changed.notifyAll();
    this.js.refusals.listeners.delete(this.onRefusal);
    if (!this.js.nats.isClosed()) this.inbox.unsubscribe();
  }

  private async sendPull(): Promise<void> {
    const { js, backlog } = this;
    const isBehind = backlog > 0;
    const batch = isBehind ? Math.min(backlog, this.batch) : this.batch;
    const release = isBehind ? await js.readBudget.acquire() : undefined;
    if (this.isClosed) return release?.();
    const bytes = isBehind ? limits.readBytes : limits.idleReadBytes;
    this.pull = { batch, messages: batch, bytes, release };
    this.lastActivityAt = js.runtime.monotonicNow();
    const request = JSON.stringify({ batch, max_bytes: bytes, expires: nanos(pullMs) });
    try {
      js.nats.publish(this.pullSubject, request, { reply: this.inbox.getSubject() });
    } catch (cause) {
      throw natsFailure(cause, this.action);
    }
  }

  private endPull(): void {
    this.pull?.release?.();
    this.pull = undefined;
  }

  private receive(message: Msg): void {
    const { pull } = this;
    const { subject, reply, data } = message;
    const headers = tryDecodeHeaders(() => message.headers);
    // NATS sends this status after the last message of a full batch. If that message arrived, the request has ended.
    const isExpected = this.endedBatch && !reply && headers?.description === "Batch Completed";
    this.endedBatch = false;
    if (isExpected) return;
    this.lastActivityAt = this.js.runtime.monotonicNow();
    this.changed.notifyAll();
    if (!reply) {
      this.receiveStatus(headers);
      return;
    }
    const { seq, delivery, pending } = parseAckSubject(reply);
    if (pull === undefined || delivery !== ++this.delivered) {
      this.listener.onLoss();
      return;
    }
    pull.bytes -= subject.length + reply.length + data.length + (headers?.toString().length ?? 0);
    this.endedBatch = --pull.messages === 0;
    if (this.endedBatch || pull.bytes === 0) this.endPull();
    this.backlog = pending;
    this.listener.onMessage({ seq, subject, data: toBuffer(data), headers }, pending);
  }

  /**
   * A status message ends the pull request, and says how many of the requested messages were not sent. If that
   * differs from the consumer's own count, a message was lost on the way.
   */
  private receiveStatus(status: MsgHdrs | undefined): void {
    const { pull, listener } = this;
    const { code, description = "" } = status ?? {};
    const isComplete = status?.get("Nats-Pending-Messages") === String(pull?.messages);
    const isEmpty = pull?.messages === pull?.batch;
    const isOverLimit = code === 400 || description.startsWith("Exceeded MaxRequest");
    const isTooLarge =
      isComplete && isEmpty && pull?.release !== undefined && description.includes("Exceeds MaxBytes");
    // Unless time ran out, the request ended because the next message did not fit.
    this.backlog = code === timedOut ? 0 : Math.max(1, this.backlog);
    this.endPull();
    if (isOverLimit || isTooLarge)
      listener.onFailure(new LatchlogError("nats_refused", `cannot ${this.action}: ${description}`));
    else if (!isComplete) listener.onLoss();
    else if (isEmpty && code === timedOut) listener.onIdle();
  }
}

/** Parses `$JS.ACK.[domain.account.]stream.consumer.attempts.seq.delivery.time.pending`. */
function parseAckSubject(subject: string): { seq: number; delivery: number; pending: number } {
  const tokens = subject.split(".");
  const at = tokens.length === 9 ? 5 : 7;
  return { seq: Number(tokens[at]), delivery: Number(tokens[at + 1]), pending: Number(tokens[at + 3]) };
}
