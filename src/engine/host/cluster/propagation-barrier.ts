import type { Msg } from "@nats-io/transport-node";
import { LatchlogError } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { ackSchema, askSchema, tryParse } from "../../log/lease.js";
import { formatPosition, groupOf, type Position, parsePosition } from "../../log/position.js";
import type { PropagationReply, PropagationStatus } from "../../protocol/messages.js";
import type { HostContext } from "../context.js";
import { reject } from "../ingress/admit.js";
import { respond } from "../ingress/reply-collector.js";
import { isSafeReplySubject } from "../ingress/reply-subject.js";
import type { LeaseTracker, TrackedLease } from "./lease-tracker.js";

const pollMs = 1500;
const askEveryMs = 250;
/** For this long a deposed NATS leader may go on answering, so that a follower of the first release renews. */
const deposedLeaderMs = 25_000;

/**
 * Tells a caller when a commit is everywhere: when each follower that holds a lease has acknowledged it, or
 * has let its lease run out. A renewal alone proves nothing, since the follower may read from a deposed leader.
 */
export class PropagationBarrier {
  private waits = 0;

  constructor(
    private readonly context: HostContext,
    private readonly leases: LeaseTracker,
  ) {}

  async receive({ subject, reply, data }: Msg): Promise<void> {
    const { context } = this;
    if (!reply || !isSafeReplySubject(context, context.js.names.callerIn(subject), reply)) return;
    let answer: PropagationReply;
    this.waits++;
    try {
      if (this.waits > limits.everywhereWaits) {
        throw new LatchlogError("overloaded", `${limits.everywhereWaits} callers already wait at this host`);
      }
      const position = this.positionIn(tryParse(askSchema, data)?.position);
      answer = { ok: true, result: await this.spreadOf(position) };
    } catch (error) {
      answer = reject(context, null, error);
    }
    this.waits--;
    respond(context, reply, JSON.stringify(answer));
  }

  hearAck({ subject, data }: Msg): void {
    const ack = tryParse(ackSchema, data);
    const holder = ack && this.leases.holders.get(`${this.context.js.names.callerIn(subject)}.${ack.lease}`);
    if (ack === undefined || holder === undefined) return;
    try {
      const { partition, counter } = this.positionIn(ack.position);
      if (!Object.hasOwn(holder.lease.counters, partition)) return;
      holder.acknowledged.set(partition, Math.max(counter, holder.acknowledged.get(partition) ?? 0));
      this.leases.changed.notifyAll();
    } catch {
      // An acknowledgement of something else counts for nothing.
    }
  }

  private positionIn(text: string | undefined): Position {
    const position = parsePosition(text);
    if (position.log === this.context.deployment.log) return position;
    throw new LatchlogError("log_replaced", "position: it is from another log, or from before a restore");
  }

  private async spreadOf(position: Position): Promise<PropagationStatus> {
    const { leases, context } = this;
    const { partition, counter } = position;
    const answerBy = performance.now() + pollMs;
    const lacksCommit = ({
      lease: { log = position.log, counters },
      acknowledged,
    }: TrackedLease): boolean => {
      if (!Object.hasOwn(counters, partition)) return false;
      const renewedAt = log === position.log ? (counters[partition] ?? 0) : 0;
      return Math.max(renewedAt, acknowledged.get(partition) ?? 0) < counter;
    };
    let behind = await leases.current();
    for (let askAt = 0; ; ) {
      const now = performance.now();
      behind = behind.filter(lacksCommit);
      if (behind.length === 0) return { everywhere: true, withinMs: 0, waitingFor: 0 };
      const lastExpiry = behind.reduce((last, { expiresAt }) => Math.max(last, expiresAt), 0);
      if (now >= answerBy) {
        const longestMs = behind.reduce((longest, { lease }) => Math.max(longest, lease.ttlMs), 0);
        return { everywhere: false, withinMs: longestMs + deposedLeaderMs, waitingFor: behind.length };
      }
      if (now >= lastExpiry) {
        // They may have stored renewals that this host has yet to read.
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
