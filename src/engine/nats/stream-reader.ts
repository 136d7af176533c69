import { AckPolicy, DeliverPolicy, type StreamInfo } from "@nats-io/jetstream";
import { type Msg, nanos, type Subscription } from "@nats-io/transport-node";
import { Condition } from "../base/condition.js";
import { asError, hasCode, ignore, LatchlogError } from "../base/errors.js";
import { backoffMs, retryPolicies } from "../base/retry.js";
import {
  identityOf,
  type JetStream,
  natsFailure,
  type StoredMessage,
  toBuffer,
  tryDecodeHeaders,
} from "./jetstream.js";
import { isCutOff, leaderInfo } from "./leader.js";
import type { StreamSubject } from "./subject-names.js";

/** How long a read may wait for a message that is known to exist. It is longer than a NATS election. */
export const stallMs = 20_000;

const pullBytes = 4 * 1024 * 1024;
const pullMessages = 100_000;
const pullMs = 3000;
const maxSilenceMs = pullMs + 1500;
const consumerInactiveMs = 30_000;

/** A temporary JetStream consumer. The reader replaces it whenever a message may have been lost. */
interface Consumer {
  readonly name: string;
  /** The server that holds the consumer, if the stream has several replicas. */
  readonly server: string | undefined;
  readonly inbox: Subscription;
  /** How many messages have arrived from this consumer. */
  delivered: number;
  /** When the last pull request was sent or the last message arrived, on the monotonic clock. */
  lastActivityAt: number;
  /** How much the open pull request may still deliver. It is undefined if no request is open. */
  pull: { messages: number; bytes: number } | undefined;
}

/**
 * Reads one subject of a stream in order, without acknowledgements and in bounded memory.
 *
 * The NATS library's ordered consumer is not suitable. It does not notice when the last message is lost, it retries
 * a deleted stream for ever, and it resumes a recreated stream at the old sequence. This reader counts the messages
 * of every pull request. If one may be missing, it creates a new consumer and checks that the stream is still the
 * same one.
 */
export class StreamReader {
  /** How many more messages the server had when it delivered the latest one. */
  pending = 0;
  /** The temporary error that currently prevents reading, if any. The reader keeps retrying. */
  lastError: Error | undefined;
  private consumer: Consumer | undefined;
  private received: StoredMessage[] = [];
  private failures = 0;
  /** The error that closed the reader. Every later read throws it. */
  private closedBy: Error | undefined;
  private readonly wakeUp: Condition;
  private readonly onReconnect = (): void => this.reopen();

  constructor(
    private readonly js: JetStream,
    private readonly location: StreamSubject,
    private afterSeq: number,
    public identity?: string,
  ) {
    this.wakeUp = new Condition(js.runtime);
    js.onReconnect.add(this.onReconnect);
  }

  /**
   * Returns the messages that have arrived, and waits a few seconds at most. An empty result means that the subject
   * is idle, or that NATS is unavailable (see `lastError`). Throws the errors that a retry cannot fix:
   * `stream_missing`, `stream_replaced`, `forbidden` and `closed`.
   */
  async next(): Promise<StoredMessage[]> {
    if (this.received.length === 0 && this.closedBy === undefined) await this.fill();
    if (this.closedBy !== undefined) throw this.closedBy;
    const { received } = this;
    this.received = [];
    return received;
  }

  /** Drops the consumer. The next read creates a new one, which NATS may place on a healthier server. */
  reopen(): void {
    const { consumer } = this;
    this.consumer = undefined;
    this.wakeUp.notifyAll();
    if (consumer === undefined || this.js.nats.isClosed()) return;
    consumer.inbox.unsubscribe();
    this.deleteConsumer(consumer.name);
  }

  close(reason: Error = new LatchlogError("closed", "the reader is closed")): void {
    this.closedBy ??= reason;
    this.js.onReconnect.delete(this.onReconnect);
    this.reopen();
  }

  private async fill(): Promise<void> {
    try {
      const consumer = this.consumer ?? (await this.open());
      if (consumer.pull === undefined) this.pull(consumer);
      const silenceMs = (): number => this.js.runtime.monotonicNow() - consumer.lastActivityAt;
      await this.wakeUp.wait(maxSilenceMs - silenceMs());
      if (consumer.pull !== undefined && silenceMs() >= maxSilenceMs - 1) this.reopen();
      if (this.consumer !== consumer && this.received.length === 0) await this.backOff();
    } catch (error) {
      if (!hasCode(error, "unavailable")) return this.close(asError(error));
      this.lastError = asError(error);
      await this.backOff();
    }
  }

  private async backOff(): Promise<void> {
    if (this.closedBy === undefined)
      await this.wakeUp.wait(backoffMs(this.js.runtime, retryPolicies.consumer, this.failures++));
  }

  private async open(): Promise<Consumer> {
    const { js, location } = this;
    const name = js.runtime.randomUuid();
    const { cluster } = await js.manager.consumers
      .add(location.stream, {
        name,
        filter_subject: location.subject,
        deliver_policy: DeliverPolicy.StartSequence,
        opt_start_seq: this.afterSeq + 1,
        ack_policy: AckPolicy.None,
        mem_storage: true,
        num_replicas: 1,
        inactive_threshold: nanos(consumerInactiveMs),
      })
      .catch((cause: unknown) => {
        throw natsFailure(cause, `read ${location.stream}`);
      });
    // Check the stream after creating the consumer. Deleting a stream also deletes its consumers, so a consumer
    // that works must belong to the stream that was checked.
    const { config } = await this.checkStream(cluster?.leader).catch((error: unknown) => {
      this.deleteConsumer(name);
      throw error;
    });
    const inbox = js.nats.subscribe(js.newInbox(), {
      callback: (error, message) => {
        if (this.consumer !== consumer) return;
        if (error) this.close(natsFailure(error, `read ${location.stream}`));
        else this.receive(consumer, message);
      },
    });
    const server = config.num_replicas > 1 ? cluster?.leader : undefined;
    const consumer: Consumer = { name, server, inbox, delivered: 0, lastActivityAt: 0, pull: undefined };
    this.consumer = consumer;
    // Closing the connection closes the inbox. Stop waiting then, so that no timer keeps the process alive.
    void inbox.closed.then(() => this.consumer === consumer && this.close());
    this.lastError = undefined;
    return consumer;
  }

  /**
   * Throws if the stream was replaced or has lost messages, or if the consumer's server is cut off from the leader.
   */
  private async checkStream(server: string | undefined): Promise<StreamInfo> {
    const { stream } = this.location;
    const info = await leaderInfo(this.js, stream);
    if (this.closedBy !== undefined) throw this.closedBy;
    this.identity ??= identityOf(info);
    if (this.identity !== identityOf(info)) {
      throw new LatchlogError("stream_replaced", `${stream} was deleted and made again`);
    }
    if (info.state.last_seq < this.afterSeq) {
      const problem = `${stream} ends at ${info.state.last_seq}, but was read up to ${this.afterSeq}`;
      throw new LatchlogError("stream_replaced", `${problem}: it has lost messages, or is an older copy`);
    }
    if (!isCutOff(info, server)) return info;
    throw new LatchlogError("unavailable", `${server} is cut off from the leader of ${stream}`);
  }

  /**
   * Replaces the consumer if its server is cut off from the stream's leader. Such a consumer gets no new messages,
   * so the subject would look idle until the network split ended.
   */
  private async reopenIfCutOff(consumer: Consumer): Promise<void> {
    if (consumer.server === undefined) return;
    // Ignore a failure: if no leader answers, there is no better server to move to.
    const info = await leaderInfo(this.js, this.location.stream).catch(ignore);
    if (info && isCutOff(info, consumer.server) && this.consumer === consumer) this.reopen();
  }

  private pull(consumer: Consumer): void {
    consumer.pull = { messages: pullMessages, bytes: pullBytes };
    consumer.lastActivityAt = this.js.runtime.monotonicNow();
    const subject = this.js.api(`CONSUMER.MSG.NEXT.${this.location.stream}.${consumer.name}`);
    const request = JSON.stringify({ batch: pullMessages, max_bytes: pullBytes, expires: nanos(pullMs) });
    try {
      this.js.nats.publish(subject, request, { reply: consumer.inbox.getSubject() });
    } catch (cause) {
      throw natsFailure(cause, `read ${this.location.stream}`);
    }
  }

  private receive(consumer: Consumer, message: Msg): void {
    const { pull } = consumer;
    const { subject, reply, data } = message;
    const headers = tryDecodeHeaders(() => message.headers);
    consumer.lastActivityAt = this.js.runtime.monotonicNow();
    this.wakeUp.notifyAll();
    if (!reply) {
      // This status message ends the pull request, and says how many of the requested messages were not sent. If
      // that differs from the reader's own count, a message was lost on the way.
      const isComplete = headers?.get("Nats-Pending-Messages") === String(pull?.messages);
      consumer.pull = undefined;
      if (isComplete) this.failures = 0;
      else this.reopen();
      if (pull?.messages === pullMessages) void this.reopenIfCutOff(consumer);
      return;
    }
    const { seq, delivery, pending } = parseAckSubject(reply);
    if (pull === undefined || delivery !== ++consumer.delivered) {
      this.reopen();
      return;
    }
    pull.bytes -= subject.length + reply.length + data.length + (headers?.toString().length ?? 0);
    if (--pull.messages === 0 || pull.bytes === 0) consumer.pull = undefined;
    this.pending = pending;
    this.failures = 0;
    if (seq <= this.afterSeq) return;
    this.afterSeq = seq;
    this.received.push({ seq, subject, data: toBuffer(data), headers });
  }

  /** Ignores a failure, because the server removes an inactive consumer by itself. */
  private deleteConsumer(name: string): void {
    this.js.manager.consumers.delete(this.location.stream, name).catch(ignore);
  }
}

/** Parses `$JS.ACK.[domain.account.]stream.consumer.attempts.seq.delivery.time.pending`. */
function parseAckSubject(subject: string): { seq: number; delivery: number; pending: number } {
  const tokens = subject.split(".");
  const at = tokens.length === 9 ? 5 : 7;
  return { seq: Number(tokens[at]), delivery: Number(tokens[at + 1]), pending: Number(tokens[at + 3]) };
}
