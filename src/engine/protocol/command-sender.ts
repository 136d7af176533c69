import { Condition } from "../base/condition.js";
import { asError, hasCode, ignore, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { retry, retryPolicies } from "../base/retry.js";
import type { Runtime, TimerHandle } from "../base/runtime.js";
import {
  apiCodeOf,
  disconnectedError,
  hadNoResponders,
  type JetStream,
  natsFailure,
  toBuffer,
} from "../nats/jetstream.js";
import { failure, type Reply } from "./messages.js";
import type { OutboundCommand } from "./outbound-command.js";
import { countThatFit, toJsonArray } from "./pack.js";
import { firstResendMs, PendingRequest, type SendCallbacks, type SendQueue } from "./pending-request.js";
import { ReplyInbox } from "./reply-inbox.js";

const tickMs = 20;
/** How long a `failFast` command that is already in flight waits for a reconnect, such as to another server. */
const reconnectGraceMs = 500;
/**
 * Callers usually send their next command as soon as they have a reply. If all of a large commit's replies were
 * delivered at once, the host would be idle until every caller had done so, and the callers would then wait for the
 * host. Delivering a few in each turn of the event loop lets the client and the host work at the same time.
 */
const repliesPerTurn = 64;
/** A larger backlog is delivered in this many parts, so that it cannot keep growing in a process whose turns are slow. */
const maxParts = 4;
/** JetStream's error code for a message that it could not store. */
const storeFailedCode = 10077;

/** The commands that were sent in one NATS message. The host's replies come back in the same order. */
interface SentBatch {
  readonly serial: number;
  readonly requests: readonly PendingRequest[];
}

/**
 * Sends commands to hosts, and passes each reply to the command's callbacks.
 *
 * Commands for the same subject are batched: those sent in one turn of the event loop share a NATS message.
 * The sender resends each command until it is answered or times out. A resend is safe because it has the same
 * command ID, and hosts deduplicate commands by ID.
 */
export class CommandSender {
  private readonly runtime: Runtime;
  private readonly pending = new Set<PendingRequest>();
  private pendingBytes = 0;
  private readonly queues = new Map<string, SendQueue>();
  private replyInbox: ReplyInbox<SentBatch> | undefined;
  private batchCount = 0;
  /** The commands that have their final reply, and whose callbacks have not been called yet. */
  private answered: { request: PendingRequest; reply: Reply }[] = [];
  private isDelivering = false;
  /** One timer checks all pending commands for resends and timeouts. It stops when no command is pending. */
  private ticker: TimerHandle | undefined;
  private readonly emptied: Condition;

  constructor(private readonly js: JetStream) {
    this.runtime = js.runtime;
    this.emptied = new Condition(js.runtime);
    // Replies can be lost while the connection is down, so resend every command that is waiting for one.
    js.onReconnect.add(() => {
      for (const request of this.pending) {
        if (Number.isFinite(request.resendAt)) request.scheduleResend("the connection to NATS was lost");
      }
    });
  }

  /** Pass `inDoubt` if the command has been sent before, so that a host may already have applied it. */
  send(command: OutboundCommand, callbacks: SendCallbacks, inDoubt = false): void {
    if (command.failFast && this.js.disconnectedAt !== undefined) {
      callbacks.failed(disconnectedError());
      return;
    }
    if (this.pending.size >= limits.clientPendingCommands || this.pendingBytes >= limits.clientPendingBytes) {
      const bounds = `${limits.clientPendingCommands} commands or ${limits.clientPendingBytes} bytes`;
      const problem = `${bounds} already await a reply in this process`;
      // `overloaded` tells the caller that the command was not applied. That may be untrue of a command in doubt.
      if (inDoubt) callbacks.failed(new LatchlogError("unavailable", problem));
      else callbacks.delivered(failure(command.id, "overloaded", problem));
      return;
    }
    const request = new PendingRequest(this.runtime, command, callbacks, this.queueFor(command), inDoubt);
    this.pending.add(request);
    this.pendingBytes += command.bytes;
    this.ticker ??= this.runtime.setInterval(() => this.tick(), tickMs);
    this.addToQueue(request);
  }

  /** Resolves when every command has been answered or has timed out. */
  async drain(): Promise<void> {
    await this.emptied.until(() => this.pending.size === 0 && !this.isDelivering);
    this.tick();
  }

  private queueFor({ subject, lane, batchClass }: OutboundCommand): SendQueue {
    const name = batchClass === undefined ? subject : `${subject} ${batchClass}`;
    let queue = this.queues.get(name);
    if (queue === undefined) {
      queue = { subject, lane, waiting: [], isFlushing: false, lastReplyAt: 0, answeredBatch: 0 };
      // A command that must not be batched gets a queue of its own.
      if (batchClass !== "none") this.queues.set(name, queue);
    }
    return queue;
  }

  private addToQueue(request: PendingRequest): void {
    const { queue } = request;
    request.resendAt = Number.POSITIVE_INFINITY;
    queue.waiting.push(request);
    if (queue.isFlushing) return;
    queue.isFlushing = true;
    void this.flush(queue);
  }

  /** Waits for this turn's other commands to join the queue, and then sends them all in as few messages as possible. */
  private async flush(queue: SendQueue): Promise<void> {
    await this.runtime.nextTurn();
    while (queue.waiting.length > 0) {
      const requests = queue.waiting.filter(({ settled }) => !settled);
      const commands = requests.map(({ command }) => command);
      queue.waiting = [];
      for (let start = 0, count = 0; start < requests.length; start += count) {
        count = countThatFit(commands, start);
        const batch = requests.slice(start, start + count);
        // The queued lane keeps commands in order, so each message must be stored before the next is published.
        if (queue.lane === "queued") await this.sendQueued(queue.subject, batch);
        else void this.sendDirect(queue.subject, batch);
      }
    }
    queue.isFlushing = false;
  }

  /** Sends a batch on the direct lane, as a NATS request. */
  private async sendDirect(subject: string, requests: PendingRequest[]): Promise<void> {
    const now = this.runtime.monotonicNow();
    const timeout = Math.max(1, ...requests.map(({ giveUpAt }) => giveUpAt - now));
    const batch = this.startBatch(requests);
    for (const request of requests) request.expectReply(now);
    try {
      const reply = await this.js.nats.request(subject, payloadOf(requests), { timeout });
      this.onReplies(batch, toBuffer(reply.data));
    } catch (cause) {
      const error = natsFailure(cause, `send to ${subject}`);
      for (const request of requests) {
        if (error.code !== "unavailable") this.fail(request, error);
        else if (hadNoResponders(cause) && request.lastBatch === batch.serial) {
          // No host received this attempt, so only an earlier attempt can have been applied.
          request.inDoubt = request.wasInDoubt;
          request.scheduleResend("no host is serving it");
        }
      }
    }
  }

  /** Sends a batch on the queued lane. It retries until each command is stored, has failed or has timed out. */
  private async sendQueued(subject: string, requests: PendingRequest[]): Promise<void> {
    const needsStoring = ({ settled, stored }: PendingRequest): boolean => !settled && !stored;
    let attempts = 0;
    // Retries leave out commands that JetStream has stored before. If the stream is full, resending those
    // commands would only delay the new commands behind them.
    const attempt = (): Promise<void> =>
      this.publish(subject, requests.filter(attempts++ === 0 ? ({ settled }) => !settled : needsStoring));
    const shouldRetry = (): boolean => requests.some(needsStoring);
    // The last error can be ignored, because `publish` has already handled it for each command.
    await retry(this.runtime, retryPolicies.enqueue, attempt, { shouldRetry }).catch(ignore);
  }

  /** Makes one attempt to store a batch in JetStream. The host's replies arrive later, through the reply inbox. */
  private async publish(subject: string, requests: PendingRequest[]): Promise<void> {
    if (requests.length === 0) return;
    const batch = this.startBatch(requests);
    try {
      const wantsReply = requests.some(({ command }) => command.wantsReply);
      const headers = wantsReply ? this.openReplyInbox().expect(batch) : undefined;
      await this.js.publish(subject, payloadOf(requests), headers);
      const now = this.runtime.monotonicNow();
      for (const request of requests) {
        request.stored = true;
        if (request.command.wantsReply) request.expectReply(now);
        else this.deliver(request, undefined);
      }
    } catch (error) {
      for (const request of requests) this.onPublishFailed(request, asError(error));
      throw error;
    }
  }

  private onPublishFailed(request: PendingRequest, error: Error): void {
    const isFull = apiCodeOf(error) === storeFailedCode && messageOf(error).includes("maximum bytes");
    request.lastError = error.message;
    if (!hasCode(error, "unavailable")) this.fail(request, error);
    else if (request.stored) request.resendAt = this.runtime.monotonicNow() + firstResendMs;
    else if (isFull && !request.wasInDoubt) {
      this.deliver(request, failure(request.command.id, "overloaded", "the command queue is full"));
    }
  }

  private openReplyInbox(): ReplyInbox<SentBatch> {
    this.replyInbox ??= new ReplyInbox(this.js, (batch, data) => this.onReplies(batch, data));
    return this.replyInbox;
  }

  private startBatch(requests: readonly PendingRequest[]): SentBatch {
    const serial = ++this.batchCount;
    for (const request of requests) request.markSent(serial);
    return { serial, requests };
  }

  /** Handles a host's answer to a batch. The answer holds one reply per command, or a single reply for them all. */
  private onReplies({ serial, requests }: SentBatch, data: Buffer): void {
    const replies = parseReplies(data);
    const now = this.runtime.monotonicNow();
    for (const [index, request] of requests.entries()) {
      const reply = Array.isArray(replies) ? replies[index] : replies;
      // Ignore a malformed reply, which cannot have come from a host. The command will be resent.
      if (typeof reply?.ok !== "boolean") continue;
      request.queue.lastReplyAt = now;
      request.queue.answeredBatch = Math.max(request.queue.answeredBatch, serial);
      // A success is final. So is a refusal that has a position, because that refusal is in the log.
      if (reply.ok || reply.position !== undefined) this.deliverInTurn(request, reply);
      // If the rejection answers an earlier attempt, ignore it, because the latest attempt may still succeed.
      else if (request.lastBatch !== serial) continue;
      else if (request.isRetryable(reply.error.code)) request.scheduleResend(reply.error.message);
      else this.deliverInTurn(request, reply);
    }
    if (!this.isDelivering) void this.deliverAnswered();
  }

  private deliverInTurn(request: PendingRequest, reply: Reply): void {
    if (this.settle(request)) this.answered.push({ request, reply });
  }

  private async deliverAnswered(): Promise<void> {
    this.isDelivering = true;
    while (this.answered.length > 0) {
      const { answered } = this;
      this.answered = [];
      const partLength = Math.max(repliesPerTurn, Math.ceil(answered.length / maxParts));
      for (const [index, { request, reply }] of answered.entries()) {
        request.callbacks.delivered(reply);
        if ((index + 1) % partLength !== 0) continue;
        // The callers run in the first turn, and their next commands are sent in the second.
        await this.runtime.nextTurn();
        await this.runtime.nextTurn();
      }
    }
    this.isDelivering = false;
    this.emptied.notifyAll();
  }

  /** Fails the commands that have timed out, resends those that are due, and frees what is no longer needed. */
  private tick(): void {
    const now = this.runtime.monotonicNow();
    const inboxError = this.replyInbox?.subscriptionError;
    const isDown = now - (this.js.disconnectedAt ?? now) > reconnectGraceMs;
    for (const request of this.pending) {
      if (inboxError && request.queue.lane === "queued") this.fail(request, inboxError);
      else if (isDown && request.command.failFast) this.fail(request, disconnectedError());
      else if (now >= request.giveUpAt) this.fail(request, request.timeoutError());
      else if (now >= request.resendAt && !request.isWaitingAtHost(now)) {
        if (request.lastError === undefined) request.unansweredAttempts++;
        this.addToQueue(request);
      }
    }
    for (const [subject, { requests }] of this.replyInbox?.awaited ?? []) {
      if (requests.every(({ settled }) => settled)) this.replyInbox?.awaited.delete(subject);
    }
    if (this.pending.size > 0) return;
    for (const [name, { isFlushing }] of this.queues) if (!isFlushing) this.queues.delete(name);
    this.ticker?.cancel();
    this.ticker = undefined;
  }

  private deliver(request: PendingRequest, reply: Reply | undefined): void {
    if (this.settle(request)) request.callbacks.delivered(reply);
  }

  private fail(request: PendingRequest, error: Error): void {
    if (this.settle(request)) request.callbacks.failed(error);
  }

  /** Stops tracking a command. Returns false if the command was already settled. */
  private settle(request: PendingRequest): boolean {
    if (request.settled) return false;
    request.settled = true;
    this.pending.delete(request);
    this.pendingBytes -= request.command.bytes;
    if (this.pending.size === 0) this.emptied.notifyAll();
    return true;
  }
}

function payloadOf(requests: readonly PendingRequest[]): Buffer {
  return Buffer.from(toJsonArray(requests.map(({ command }) => command)));
}

function parseReplies(data: Buffer): Reply | (Reply | null)[] | undefined {
  try {
    return JSON.parse(data.toString());
  } catch {
    return undefined;
  }
}
