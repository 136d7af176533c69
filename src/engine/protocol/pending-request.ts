import { LatchlogError } from "../base/errors.js";
import { backoffMs, retryPolicies } from "../base/retry.js";
import { systemRuntime } from "../base/system-runtime.js";
import type { Lane, Reply } from "./messages.js";
import { packed } from "./pack.js";

export const firstResendMs = 1500;

export interface OutboundCommand {
  readonly id: string;
  readonly json: string;
  readonly bytes: number;
  readonly subject: string;
  readonly lane: Lane;
  /** If not, the queue's acknowledgement is the end. */
  readonly wantsReply: boolean;
  readonly timeoutMs: number;
  /**
   * A message's replies come together. So on the direct lane, a command that may be slow goes only with
   * others of its kind, and one that may wait for another command goes alone.
   */
  readonly batchClass?: "slow" | "none" | undefined;
}

/** Hears how a shipment ended: once, by one of these. */
export interface SendCallbacks {
  /** With no reply if none was wanted. */
  delivered(reply: Reply | undefined): void;
  /** On `timeout` and `unavailable` the command may or may not have been applied. */
  failed(error: Error): void;
}

/** A shipment under way, and what is known of its fate. */
export interface PendingRequest {
  readonly command: OutboundCommand;
  readonly callbacks: SendCallbacks;
  readonly queue: SendQueue;
  readonly giveUpAt: number;
  /** Infinite while it waits in its line. */
  resendAt: number;
  /** The serial number of the last message that it went in. */
  lastBatch: number;
  unansweredAttempts: number;
  scheduledResends: number;
  /** Whether a host may have it, so that `overloaded` would not be the whole truth. */
  inDoubt: boolean;
  /** Whether the queue has taken it once, which has fixed its place in the order. */
  stored: boolean;
  /** Why the last attempt failed, if anything was heard. */
  lastError: string | undefined;
  settled: boolean;
}

/** One message. `doubts` says which of its parcels a host may have had before it. */
export interface SentBatch {
  readonly serial: number;
  readonly batch: readonly PendingRequest[];
  readonly doubts: readonly boolean[];
}

/** The parcels for one subject. */
export interface SendQueue {
  readonly subject: string;
  readonly lane: Lane;
  waiting: PendingRequest[];
  isFlushing: boolean;
  lastReplyAt: number;
  answeredBatch: number;
}

export function pendingRequestOf(
  command: OutboundCommand,
  callbacks: SendCallbacks,
  queue: SendQueue,
  inDoubt: boolean,
): PendingRequest {
  return {
    command,
    callbacks,
    queue,
    giveUpAt: performance.now() + command.timeoutMs,
    resendAt: Number.POSITIVE_INFINITY,
    lastBatch: 0,
    unansweredAttempts: 0,
    scheduledResends: 0,
    inDoubt,
    stored: false,
    lastError: undefined,
    settled: false,
  };
}

/** Notes that these parcels are about to leave in one message. */
export function markSent(serial: number, batch: readonly PendingRequest[]): SentBatch {
  const sent = { serial, batch, doubts: batch.map(({ inDoubt }) => inDoubt) };
  for (const request of batch) {
    request.lastBatch = serial;
    request.inDoubt = true;
    request.lastError = undefined;
  }
  return sent;
}

export function awaitReply(batch: readonly PendingRequest[]): void {
  const now = performance.now();
  for (const request of batch) {
    if (request.lastError === undefined)
      request.resendAt = now + firstResendMs * 2 ** request.unansweredAttempts;
  }
}

/** Has a parcel sent again soon, and less soon each time. */
export function scheduleResend(request: PendingRequest, lastError = "the connection to NATS was lost"): void {
  request.lastError = lastError;
  request.resendAt =
    performance.now() + backoffMs(systemRuntime, retryPolicies.resend, request.scheduledResends++);
}

export function payloadOf(batch: readonly PendingRequest[]): Buffer {
  return Buffer.from(packed(batch.map(({ command }) => command)));
}

export function parseReplies(data: Buffer): Reply | (Reply | null)[] | undefined {
  try {
    return JSON.parse(data.toString());
  } catch {
    return undefined;
  }
}

/** Whether a refusal says only "not now". */
export function isRetryable(code: string, inDoubt: boolean): boolean {
  return code === "unavailable" || code === "reply_too_large" || (code === "overloaded" && inDoubt);
}

/** A host that is answering earlier messages has a backlog, which sending again would only lengthen. */
export function isWaitingAtHost({ lastError, queue, lastBatch }: PendingRequest, now: number): boolean {
  return (
    lastError === undefined && queue.answeredBatch < lastBatch && now - queue.lastReplyAt < firstResendMs
  );
}

export function timeoutError({ command, lastError, resendAt, queue }: PendingRequest): LatchlogError {
  const after = `no reply in ${command.timeoutMs} ms`;
  if (lastError !== undefined) return new LatchlogError("unavailable", `${after}: ${lastError}`);
  const unstored = queue.lane === "queued" && !Number.isFinite(resendAt);
  return unstored
    ? new LatchlogError("unavailable", `${after}: JetStream has not confirmed that it holds the command`)
    : new LatchlogError("timeout", after);
}
