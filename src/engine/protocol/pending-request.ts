import { LatchlogError } from "../base/errors.js";
import { backoffMs, retryPolicies } from "../base/retry.js";
import type { Runtime } from "../base/runtime.js";
import type { Lane, Reply } from "./messages.js";
import type { OutboundCommand } from "./outbound-command.js";

/** How long the first attempt waits for a reply. The wait doubles after each attempt that gets no reply. */
export const firstResendMs = 1500;

/** Receives the result of sending a command. Exactly one of these functions is called, once. */
export interface SendCallbacks {
  /** `reply` is undefined if the command did not ask for a reply. */
  delivered(reply: Reply | undefined): void;
  /** If the error's code is `timeout` or `unavailable`, the command may or may not have been applied. */
  failed(error: Error): void;
}

/** The commands that are waiting to be sent to one subject, and that may share a message. */
export interface SendQueue {
  readonly subject: string;
  readonly lane: Lane;
  waiting: PendingRequest[];
  isFlushing: boolean;
  /** When a host last answered a batch from this queue. */
  lastReplyAt: number;
  /** The highest serial number among this queue's batches that a host has answered. */
  answeredBatch: number;
}

/** The retry state of one `OutboundCommand`, until it is answered or times out. Times are on the monotonic clock. */
export class PendingRequest {
  readonly giveUpAt: number;
  /** When to send the command again. It is infinite while the command is waiting to be sent. */
  resendAt = Number.POSITIVE_INFINITY;
  /** The serial number of the batch that carried the latest attempt. */
  lastBatch = 0;
  /** Why the latest attempt failed. It is undefined while that attempt has had no response. */
  lastError: string | undefined;
  unansweredAttempts = 0;
  /** Whether a host may have received an attempt before the latest one. */
  wasInDoubt = false;
  /** Whether JetStream has stored an attempt, which fixes the command's place in the queue's order. */
  stored = false;
  /** Whether one of the callbacks has been called. */
  settled = false;
  private scheduledResends = 0;

  constructor(
    private readonly runtime: Runtime,
    readonly command: OutboundCommand,
    readonly callbacks: SendCallbacks,
    readonly queue: SendQueue,
    /** Whether a host may have received any attempt, and so may have applied the command. */
    public inDoubt: boolean,
  ) {
    this.giveUpAt = runtime.monotonicNow() + command.timeoutMs;
  }

  /** Records that a new attempt is about to be sent in the batch with this serial number. */
  markSent(serial: number): void {
    this.lastBatch = serial;
    this.wasInDoubt = this.inDoubt;
    this.inDoubt = true;
    this.lastError = undefined;
  }

  /** Schedules a resend in case no reply arrives. An attempt that has already failed keeps its earlier resend. */
  expectReply(now: number): void {
    if (this.lastError === undefined) this.resendAt = now + firstResendMs * 2 ** this.unansweredAttempts;
  }

  /** Records that the latest attempt failed, and schedules a resend with exponential backoff. */
  scheduleResend(reason: string): void {
    const { runtime } = this;
    this.lastError = reason;
    this.resendAt =
      runtime.monotonicNow() + backoffMs(runtime, retryPolicies.resend, this.scheduledResends++);
  }

  /**
   * Whether to send the command again after a host has rejected the latest attempt with this code. `overloaded`
   * tells the caller that the command was not applied, so it is final only if no earlier attempt is in doubt.
   */
  isRetryable(code: string): boolean {
    return code === "unavailable" || code === "reply_too_large" || (code === "overloaded" && this.wasInDoubt);
  }

  /** Whether the host is still answering earlier batches. A resend would then only add to the host's backlog. */
  isWaitingAtHost(now: number): boolean {
    const { answeredBatch, lastReplyAt } = this.queue;
    return (
      this.lastError === undefined && answeredBatch < this.lastBatch && now - lastReplyAt < firstResendMs
    );
  }

  timeoutError(): LatchlogError {
    const noReply = `no reply in ${this.command.timeoutMs} ms`;
    if (this.lastError !== undefined)
      return new LatchlogError("unavailable", `${noReply}: ${this.lastError}`);
    const isUnconfirmed = this.queue.lane === "queued" && !Number.isFinite(this.resendAt);
    return isUnconfirmed
      ? new LatchlogError("unavailable", `${noReply}: JetStream has not confirmed that it holds the command`)
      : new LatchlogError("timeout", noReply);
  }
}
