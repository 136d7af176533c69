import type { Msg } from "@nats-io/transport-node";
import { LatchlogError } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { ackRequestSchema, ackSchema, tryParse } from "../../log/lease.js";
import { formatPosition, groupOf, type Position, parsePosition } from "../../log/position.js";
import type { PropagationReply, PropagationStatus } from "../../protocol/messages.js";
import type { HostContext } from "../context.js";
import { reject } from "../ingress/admit.js";
import { respond } from "../ingress/reply-collector.js";
import { isSafeReplySubject } from "../ingress/reply-subject.js";
import type { LeaseTracker, TrackedLease } from "./lease-tracker.js";

const longPollMs = 1500;
const askEveryMs = 250;
/** A deposed NATS leader may answer for this long. A follower of the first release keeps serving from it meanwhile. */
const deposedLeaderMs = 25_000;

/**
 * Implements `until: "everywhere"`. A commit is everywhere when each follower with a lease has either acknowledged
 * the commit or let its lease expire. A renewal alone proves nothing, because the follower may be reading from a
 * deposed NATS leader.
 */
export class PropagationBarrier {
  private waiting = 0;

  constructor(
    private readonly context: HostContext,
    private readonly leases: LeaseTracker,
  ) {}

  async receive({ subject, reply, data }: Msg): Promise<void> {
    const { context } = this;
    if (!reply || !isSafeReplySubject(context, context.js.names.callerIn(subject), reply)) return;
    let answer: PropagationReply;
    this.waiting++;
    try {
      if (this.waiting > limits.everywhereWaits) {
        throw new LatchlogError("overloaded", `${limits.everywhereWaits} callers already wait at this host`);
      }
      const position = this.positionIn(tryParse(ackRequestSchema, data)?.position);
      answer = { ok: true, result: await this.waitFor(position) };
    } catch (error) {
      answer = reject(context, null, error);
    }
    this.waiting--;
    respond(context, reply, JSON.stringify(answer));
  }

  receiveAck({ subject, data }: Msg): void {
    const ack = tryParse(ackSchema, data);
    const tracked = ack && this.leases.byId.get(`${this.context.js.names.callerIn(subject)}.${ack.lease}`);
    if (ack === undefined || tracked === undefined) return;
    try {
      const { partition, counter } = this.positionIn(ack.position);
      if (!Object.hasOwn(tracked.lease.counters, partition)) return;
      tracked.acknowledged.set(partition, Math.max(counter, tracked.acknowledged.get(partition) ?? 0));
      this.leases.changed.notifyAll();
    } catch {
      // The position is malformed or belongs to another log, so the acknowledgement is ignored.
    }
  }

  private positionIn(text: string | undefined): Position {
    const position = parsePosition(text);
    if (position.log === this.context.deployment.log) return position;
    throw new LatchlogError("log_replaced", "position: it is from another log, or from before a restore");
  }

  /** Waits until the commit is everywhere, or until the long poll ends and the caller has to ask again. */
  private async waitFor(position: Position): Promise<PropagationStatus> {
    const { leases, context } = this;
    const { partition, counter } = position;
    const answerBy = context.runtime.monotonicNow() + longPollMs;
    const lacksCommit = ({
      lease: { log = position.log, counters },
      acknowledged,
    }: TrackedLease): boolean => {
      if (!Object.hasOwn(counters, partition)) return false;
      const counterAtRenewal = log === position.log ? (counters[partition] ?? 0) : 0;
      return Math.max(counterAtRenewal, acknowledged.get(partition) ?? 0) < counter;
    };
    let behind = await leases.current();
    for (let askAt = 0; ; ) {
      const now = context.runtime.monotonicNow();
      behind = behind.filter(lacksCommit);
      if (behind.length === 0) return { everywhere: true, withinMs: 0, waitingFor: 0 };
      const lastExpiry = behind.reduce((last, { expiresAt }) => Math.max(last, expiresAt), 0);
      if (now >= answerBy) {
        const longestMs = behind.reduce((longest, { lease }) => Math.max(longest, lease.ttlMs), 0);
        return { everywhere: false, withinMs: longestMs + deposedLeaderMs, waitingFor: behind.length };
      }
      if (now >= lastExpiry) {
        // The leases seem to have expired, but the followers may have stored renewals that this host has not read
        // yet.
        behind = await leases.current();
        continue;
      }
      if (now >= askAt) {
        respond(
          context,
          context.js.names.subject("ask", groupOf(position)),
          JSON.stringify({ position: formatPosition(position) }),
        );
        askAt = now + askEveryMs;
      }
      await leases.changed.wait(Math.min(askAt, answerBy, lastExpiry) - now);
    }
  }
}
