import { Condition } from "../base/condition.js";
import { asError, hasCode, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { backoffMs, retryPolicies } from "../base/retry.js";
import { systemRuntime } from "../base/system-runtime.js";
import { apiCodeOf, hadNoResponders, type JetStream, natsFailure, toBuffer } from "../nats/jetstream.js";
import { failure, type Reply } from "./messages.js";
import { countThatFit } from "./pack.js";
import {
  awaitReply,
  firstResendMs,
  isRetryable,
  isWaitingAtHost,
  markSent,
  type OutboundCommand,
  type PendingRequest,
  parseReplies,
  payloadOf,
  pendingRequestOf,
  type SendCallbacks,
  type SendQueue,
  type SentBatch,
  scheduleResend,
  timeoutError,
} from "./pending-request.js";
import { ReplyInbox } from "./reply-inbox.js";

const tickMs = 20;
const storeFailed = 10077;

/**
 * Gets commands to their partition and replies back. The commands of one turn of the event loop go as
 * one message, and each is sent again, unchanged, until it is answered or its time is up.
 */
export class CommandSender {
  private readonly pending = new Set<PendingRequest>();
  private pendingBytes = 0;
  private readonly queues = new Map<string, SendQueue>();
  private replyInbox: ReplyInbox<SentBatch> | undefined;
  private batchCount = 0;
  /** One timer serves every command. */
  private ticker: NodeJS.Timeout | undefined;
  private readonly emptied = new Condition(systemRuntime);

  constructor(private readonly js: JetStream) {
    js.onReconnect.add(() => {
      for (const request of this.pending) if (Number.isFinite(request.resendAt)) scheduleResend(request);
    });
  }

  send(command: OutboundCommand, callbacks: SendCallbacks, inDoubt = false): void {
    if (this.pending.size >= limits.clientPendingCommands || this.pendingBytes >= limits.clientPendingBytes) {
      const bounds = `${limits.clientPendingCommands} commands or ${limits.clientPendingBytes} bytes`;
      const problem = `${bounds} already await a reply in this process`;
      if (inDoubt) callbacks.failed(new LatchlogError("unavailable", problem));
      else callbacks.delivered(failure(command.id, "overloaded", problem));
      return;
    }
    const request = pendingRequestOf(command, callbacks, this.queueFor(command), inDoubt);
    this.pending.add(request);
    this.pendingBytes += command.bytes;
    this.ticker ??= setInterval(() => this.tick(), tickMs);
    this.addToQueue(request);
  }

  /** Resolves when every command has been answered or has run out of time. */
  async drain(): Promise<void> {
    await this.emptied.until(() => this.pending.size === 0);
    this.tick();
  }

  private queueFor({ subject, lane, batchClass }: OutboundCommand): SendQueue {
    const name = batchClass === undefined ? subject : `${subject} ${batchClass}`;
    let queue = this.queues.get(name);
    if (queue === undefined) {
      queue = { subject, lane, waiting: [], isFlushing: false, lastReplyAt: 0, answeredBatch: 0 };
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
    setImmediate(() => void this.flush(queue));
  }

  private async flush(queue: SendQueue): Promise<void> {
    while (queue.waiting.length > 0) {
      const requests = queue.waiting.filter(({ settled }) => !settled);
      const commands = requests.map(({ command }) => command);
      queue.waiting = [];
      for (let start = 0, count = 0; start < requests.length; start += count) {
        count = countThatFit(commands, start);
        const batch = requests.slice(start, start + count);
        // One publish at a time: a later message must not be stored while an earlier one is in doubt.
        if (queue.lane === "queued") await this.enqueue(queue, batch);
        else void this.call(queue, batch);
      }
    }
    queue.isFlushing = false;
  }

  private async call(queue: SendQueue, batch: PendingRequest[]): Promise<void> {
    const timeout = Math.max(1, ...batch.map(({ giveUpAt }) => giveUpAt - performance.now()));
    const sent = markSent(++this.batchCount, batch);
    awaitReply(batch);
    try {
      const reply = await this.js.nats.request(queue.subject, payloadOf(batch), { timeout });
      this.receive(sent, toBuffer(reply.data));
    } catch (cause) {
      const error = natsFailure(cause, `send to ${queue.subject}`);
      for (const [index, request] of batch.entries()) {
        if (error.code !== "unavailable") this.fail(request, error);
        else if (hadNoResponders(cause) && request.lastBatch === sent.serial) {
          request.inDoubt = sent.doubts[index] ?? true;
          scheduleResend(request, "no host is serving it");
        }
      }
    }
  }

  private async enqueue(queue: SendQueue, all: PendingRequest[]): Promise<void> {
    for (let failures = 0; ; failures++) {
      // A copy of what is stored already gets one try: it must not hold up the line while the queue is full.
      const batch = all.filter(({ settled, stored }) => !settled && !(stored && failures > 0));
      if (batch.length === 0) return;
      const sent = markSent(++this.batchCount, batch);
      try {
        const wanted = batch.some(({ command }) => command.wantsReply);
        if (wanted)
          this.replyInbox ??= new ReplyInbox(this.js, (answered, reply) => this.receive(answered, reply));
        await this.js.publish(
          queue.subject,
          payloadOf(batch),
          wanted ? this.replyInbox?.expect(sent) : undefined,
        );
        for (const request of batch) {
          request.stored = true;
          if (!request.command.wantsReply) this.deliver(request, undefined);
        }
        return awaitReply(batch);
      } catch (error) {
        const isFull = apiCodeOf(error) === storeFailed && messageOf(error).includes("maximum bytes");
        for (const [index, request] of batch.entries()) {
          request.lastError = messageOf(error);
          if (!hasCode(error, "unavailable")) this.fail(request, asError(error));
          else if (request.stored) request.resendAt = performance.now() + firstResendMs;
          else if (isFull && !sent.doubts[index]) {
            this.deliver(request, failure(request.command.id, "overloaded", "the command queue is full"));
          }
        }
        if (batch.some(({ settled, stored }) => !settled && !stored))
          await systemRuntime.sleep(backoffMs(systemRuntime, retryPolicies.enqueue, failures));
      }
    }
  }

  private receive({ serial, batch, doubts }: SentBatch, data: Buffer): void {
    const replies = parseReplies(data);
    const now = performance.now();
    for (const [index, request] of batch.entries()) {
      const reply = Array.isArray(replies) ? replies[index] : replies;
      // Something other than a host has answered. The command is sent again, as after a silence.
      if (typeof reply?.ok !== "boolean") continue;
      request.queue.lastReplyAt = now;
      request.queue.answeredBatch = Math.max(request.queue.answeredBatch, serial);
      if (reply.ok || reply.position !== undefined) this.deliver(request, reply);
      // A refusal that left no entry binds no later copy, which may yet be applied. That one's reply decides.
      else if (request.lastBatch !== serial) continue;
      else if (!isRetryable(reply.error.code, doubts[index] ?? true)) this.deliver(request, reply);
      else scheduleResend(request, reply.error.message);
    }
  }

  private tick(): void {
    const now = performance.now();
    for (const request of this.pending) {
      if (this.replyInbox?.subscriptionError && request.queue.lane === "queued")
        this.fail(request, this.replyInbox.subscriptionError);
      else if (now >= request.giveUpAt) this.fail(request, timeoutError(request));
      else if (now >= request.resendAt && !isWaitingAtHost(request, now)) {
        if (request.lastError === undefined) request.unansweredAttempts++;
        this.addToQueue(request);
      }
    }
    for (const [subject, { batch }] of this.replyInbox?.awaited ?? []) {
      if (batch.every(({ settled }) => settled)) this.replyInbox?.awaited.delete(subject);
    }
    if (this.pending.size > 0) return;
    for (const [name, { isFlushing }] of this.queues) if (!isFlushing) this.queues.delete(name);
    clearInterval(this.ticker);
    this.ticker = undefined;
  }

  private deliver(request: PendingRequest, reply: Reply | undefined): void {
    if (this.settle(request)) request.callbacks.delivered(reply);
  }

  private fail(request: PendingRequest, error: Error): void {
    if (this.settle(request)) request.callbacks.failed(error);
  }

  private settle(request: PendingRequest): boolean {
    if (request.settled) return false;
    request.settled = true;
    this.pending.delete(request);
    this.pendingBytes -= request.command.bytes;
    if (this.pending.size === 0) this.emptied.notifyAll();
    return true;
  }
}
