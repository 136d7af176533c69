import { AckPolicy, DeliverPolicy, JetStreamApiError, type StreamInfo } from "@nats-io/jetstream";
import { nanos } from "@nats-io/transport-node";
import { Condition } from "../base/condition.js";
import { asError, hasCode, ignore, LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { backoffMs, type RetryPolicy, retryPolicies } from "../base/retry.js";
import { identityOf, type JetStream, natsFailure, type StoredMessage } from "./jetstream.js";
import { isCutOff, leaderInfo } from "./leader.js";
import { PullConsumer } from "./pull-consumer.js";
import { describeRefusal } from "./refusals.js";
import type { StreamSubject } from "./subject-names.js";

/** How long a read may wait for a message that is known to exist. It is longer than a NATS election. */
export const stallMs = 20_000;

const consumerInactiveMs = 30_000;
/** A reader that was refused a consumer polls for this long before it asks again. */
const pollingMs = 5000;
const messagesPerPoll = 100;

/**
 * Reads one subject of a stream in order, without acknowledgements and in bounded memory.
 *
 * The NATS library's ordered consumer is not suitable. It does not notice when the last message is lost, it retries
 * a deleted stream for ever, and it resumes a recreated stream at the old sequence. This reader counts the messages
 * of every pull request. If one may be missing, it creates a new consumer and checks that the stream is still the
 * same one.
 *
 * NATS may refuse a consumer, usually because other readers have used up the stream's `max_consumers`. The reader
 * then polls for one message at a time, which is slower but needs no consumer.
 */
export class StreamReader {
  /** How many more messages the server had when it delivered the latest one. */
  pending = 0;
  /** The temporary error that currently prevents reading, if any. The reader keeps retrying. */
  lastError: Error | undefined;
  private consumer: PullConsumer | undefined;
  /** Until this time on the monotonic clock, the reader polls instead of asking for a consumer. */
  private pollUntil = Number.NEGATIVE_INFINITY;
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
   * `stream_missing`, `stream_replaced`, `forbidden`, `nats_refused` and `closed`.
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
    consumer?.close();
    if (consumer !== undefined && !this.js.nats.isClosed()) this.deleteConsumer(consumer.name);
  }

  close(reason: Error = new LatchlogError("closed", "the reader is closed")): void {
    this.closedBy ??= reason;
    this.js.onReconnect.delete(this.onReconnect);
    this.reopen();
  }

  private async fill(): Promise<void> {
    try {
      const isPolling = this.js.runtime.monotonicNow() < this.pollUntil;
      const consumer = isPolling ? undefined : (this.consumer ?? (await this.open()));
      if (consumer === undefined)
        return await this.poll().catch((error: unknown) => this.onPollFailed(error));
      await consumer.wait();
      if (this.consumer !== consumer && this.received.length === 0)
        await this.backOff(retryPolicies.consumer);
    } catch (error) {
      if (!hasCode(error, "unavailable")) return this.close(asError(error));
      this.lastError = asError(error);
      await this.backOff(retryPolicies.consumer);
    }
  }

  private async backOff(policy: RetryPolicy): Promise<void> {
    if (this.closedBy === undefined)
      await this.wakeUp.wait(backoffMs(this.js.runtime, policy, this.failures++));
  }

  /** Resolves to undefined if NATS refuses to create a consumer. */
  private async open(): Promise<PullConsumer | undefined> {
    const { js, location } = this;
    const name = js.runtime.randomUuid();
    const info = await js.manager.consumers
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
        if (!(cause instanceof JetStreamApiError && cause.status === 400))
          throw js.refusals.note(natsFailure(cause, `read ${location.stream}`));
        const problem = `${location.stream} is read by polling, which is slower, for lack of a consumer`;
        js.refusals.report(
          new LatchlogError("nats_refused", `${problem}: ${describeRefusal(cause)}`, { cause }),
        );
      });
    if (info === undefined) {
      await this.checkStream(undefined);
      this.pollUntil = js.runtime.monotonicNow() + pollingMs;
      return undefined;
    }
    // Check the stream after creating the consumer. Deleting a stream also deletes its consumers, so a consumer
    // that works must belong to the stream that was checked.
    const { config } = await this.checkStream(info.cluster?.leader).catch((error: unknown) => {
      this.deleteConsumer(name);
      throw error;
    });
    const server = config.num_replicas > 1 ? info.cluster?.leader : undefined;
    const consumer: PullConsumer = new PullConsumer(js, info, {
      onMessage: (message, pending) => this.receive(message, pending),
      onIdle: () => {
        this.failures = 0;
        void this.reopenIfCutOff(consumer, server);
      },
      onLoss: () => this.reopen(),
      onFailure: (error) => this.close(error),
    });
    this.consumer = consumer;
    this.lastError = undefined;
    return consumer;
  }

  /** Reads the next messages without a consumer, or waits a moment if there are none. */
  private async poll(): Promise<void> {
    const messages: StoredMessage[] = [];
    let [seq, bytes, isAtEnd] = [this.afterSeq, 0, false];
    while (messages.length < messagesPerPoll && bytes < limits.readBytes) {
      const message = await this.js.next(this.location, seq + 1);
      isAtEnd = message === undefined;
      if (message === undefined) break;
      messages.push(message);
      [seq, bytes] = [message.seq, bytes + message.data.length];
    }
    this.lastError = undefined;
    if (messages.length === 0) {
      this.pending = 0;
      return this.backOff(retryPolicies.poll);
    }
    // The stream may have been replaced since the last check, and the messages would then belong to the new one.
    await this.checkStream(undefined);
    for (const message of messages) this.receive(message, isAtEnd ? 0 : 1);
  }

  /** A caller may not fetch single messages from a stream that groups share. It has to wait for a consumer. */
  private onPollFailed(error: unknown): never {
    if (!hasCode(error, "forbidden")) throw error;
    this.pollUntil = Number.NEGATIVE_INFINITY;
    const problem = `NATS refuses a consumer on ${this.location.stream}, and this user may not poll it`;
    throw new LatchlogError("unavailable", `${problem}; raise max_consumers`, { cause: error });
  }

  private receive(message: StoredMessage, pending: number): void {
    this.pending = pending;
    this.failures = 0;
    if (message.seq <= this.afterSeq) return;
    this.afterSeq = message.seq;
    this.received.push(message);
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
  private async reopenIfCutOff(consumer: PullConsumer, server: string | undefined): Promise<void> {
    if (server === undefined) return;
    // Ignore a failure: if no leader answers, there is no better server to move to.
    const info = await leaderInfo(this.js, this.location.stream).catch(ignore);
    if (info && isCutOff(info, server) && this.consumer === consumer) this.reopen();
  }

  /** Ignores a failure, because the server removes an inactive consumer by itself. */
  private deleteConsumer(name: string): void {
    this.js.manager.consumers.delete(this.location.stream, name).catch(ignore);
  }
}
