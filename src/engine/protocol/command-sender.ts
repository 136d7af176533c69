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
  private readonly lines = new Map<string, SendQueue>();
  private mailbox: ReplyInbox<SentBatch> | undefined;
  private flights = 0;
  /** One timer serves every command. */
  private ticker: NodeJS.Timeout | undefined;
  private readonly emptied = new Condition(systemRuntime);

  constructor(private readonly js: JetStream) {
    js.onReconnect.add(() => {
      for (const request of this.pending) if (Number.isFinite(request.resendAt)) scheduleResend(request);
    });
  }

  send(command: OutboundCommand, sender: SendCallbacks, inDoubt = false): void {
    if (this.pending.size >= limits.clientPendingCommands || this.pendingBytes >= limits.clientPendingBytes) {
      const bounds = `${limits.clientPendingCommands} commands or ${limits.clientPendingBytes} bytes`;
      const problem = `${bounds} already await a reply in this process`;
      if (inDoubt) sender.failed(new LatchlogError("unavailable", problem));
      else sender.delivered(failure(command.id, "overloaded", problem));
      return;
    }
    const request = pendingRequestOf(command, sender, this.lineFor(command), inDoubt);
    this.pending.add(request);
    this.pendingBytes += command.bytes;
    this.ticker ??= setInterval(() => this.tick(), tickMs);
    this.line(request);
  }

  /** Resolves when every command has been answered or has run out of time. */
  async drain(): Promise<void> {
    await this.emptied.until(() => this.pending.size === 0);
    this.tick();
  }

  private lineFor({ subject, lane, batchClass: company }: OutboundCommand): SendQueue {
    const name = company === undefined ? subject : `${subject} ${company}`;
    let line = this.lines.get(name);
    if (line === undefined) {
      line = { subject, lane, waiting: [], busy: false, heardAt: 0, answeredBatch: 0 };
      if (company !== "none") this.lines.set(name, line);
    }
    return line;
  }

  private line(request: PendingRequest): void {
    const { queue: line } = request;
    request.resendAt = Number.POSITIVE_INFINITY;
    line.waiting.push(request);
    if (line.busy) return;
    line.busy = true;
    setImmediate(() => void this.dispatch(line));
  }

  private async dispatch(line: SendQueue): Promise<void> {
    while (line.waiting.length > 0) {
      const parcels = line.waiting.filter(({ settled }) => !settled);
      const shipments = parcels.map(({ command }) => command);
      line.waiting = [];
      for (let start = 0, count = 0; start < parcels.length; start += count) {
        count = countThatFit(shipments, start);
        const batch = parcels.slice(start, start + count);
        // One publish at a time: a later message must not be stored while an earlier one is in doubt.
        if (line.lane === "queued") await this.enqueue(line, batch);
        else void this.call(line, batch);
      }
    }
    line.busy = false;
  }

  private async call(line: SendQueue, batch: PendingRequest[]): Promise<void> {
    const timeout = Math.max(1, ...batch.map(({ giveUpAt }) => giveUpAt - performance.now()));
    const flight = markSent(++this.flights, batch);
    awaitReply(batch);
    try {
      const reply = await this.js.nats.request(line.subject, payloadOf(batch), { timeout });
      this.receive(flight, toBuffer(reply.data));
    } catch (cause) {
      const error = natsFailure(cause, `send to ${line.subject}`);
      for (const [index, request] of batch.entries()) {
        if (error.code !== "unavailable") this.fail(request, error);
        else if (hadNoResponders(cause) && request.lastBatch === flight.serial) {
          request.inDoubt = flight.doubts[index] ?? true;
          scheduleResend(request, "no host is serving it");
        }
      }
    }
  }

  private async enqueue(line: SendQueue, all: PendingRequest[]): Promise<void> {
    for (let failures = 0; ; failures++) {
      // A copy of what is stored already gets one try: it must not hold up the line while the queue is full.
      const batch = all.filter(({ settled, stored }) => !settled && !(stored && failures > 0));
      if (batch.length === 0) return;
      const flight = markSent(++this.flights, batch);
      try {
        const wanted = batch.some(({ command }) => command.wantsReply);
        if (wanted)
          this.mailbox ??= new ReplyInbox(this.js, (answered, reply) => this.receive(answered, reply));
        await this.js.publish(
          line.subject,
          payloadOf(batch),
          wanted ? this.mailbox?.expect(flight) : undefined,
        );
        for (const request of batch) {
          request.stored = true;
          if (!request.command.wantsReply) this.deliver(request, undefined);
        }
        return awaitReply(batch);
      } catch (error) {
        const isFull = apiCodeOf(error) === storeFailed && messageOf(error).includes("maximum bytes");
        for (const [index, request] of batch.entries()) {
          request.problem = messageOf(error);
          if (!hasCode(error, "unavailable")) this.fail(request, asError(error));
          else if (request.stored) request.resendAt = performance.now() + firstResendMs;
          else if (isFull && !flight.doubts[index]) {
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
      request.queue.heardAt = now;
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
      if (this.mailbox?.refusal && request.queue.lane === "queued") this.fail(request, this.mailbox.refusal);
      else if (now >= request.giveUpAt) this.fail(request, timeoutError(request));
      else if (now >= request.resendAt && !isWaitingAtHost(request, now)) {
        if (request.problem === undefined) request.silences++;
        this.line(request);
      }
    }
    for (const [subject, { batch }] of this.mailbox?.awaited ?? []) {
      if (batch.every(({ settled }) => settled)) this.mailbox?.awaited.delete(subject);
    }
    if (this.pending.size > 0) return;
    for (const [name, { busy }] of this.lines) if (!busy) this.lines.delete(name);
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
