import { z } from "zod";
import { Condition } from "../../base/condition.js";
import { hasCode, invariant, messageOf } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { retry, retryPolicies } from "../../base/retry.js";
import { tryParse } from "../../log/lease.js";
import type { StoredMessage } from "../../nats/jetstream.js";
import { QueueTrimmer } from "../../nats/queue-trimmer.js";
import { isRefusal } from "../../nats/refusals.js";
import { StreamReader } from "../../nats/stream-reader.js";
import { hostCaller } from "../../nats/subject-names.js";
import { failure, type Reply } from "../../protocol/messages.js";
import { countThatFit } from "../../protocol/pack.js";
import { ReplyInbox } from "../../protocol/reply-inbox.js";
import type { Partition } from "../../routing/layout.js";
import type { HostContext } from "../context.js";
import { admit } from "../ingress/admit.js";
import { openQueued } from "../ingress/command-message.js";
import { encodeForwarded, type ForwardedItem } from "../ingress/intake-format.js";
import type { ReplyCollector } from "../ingress/reply-collector.js";
import type { Assignment, Membership } from "./membership.js";

/** The hosts assign the intake to one of themselves as if it were a partition of this group. No real group has the name. */
export const intakeGroup = "_intake";

/** How long a stopping host waits for the replies to commands that it has forwarded. */
const lastRepliesMs = 2000;
const restartMs = 1000;
const repliesSchema = z.custom<Reply<object>[]>(Array.isArray);

/** Where the reply to one forwarded command belongs. */
interface ReplySlot {
  readonly id: string;
  readonly replies: ReplyCollector;
  readonly index: number;
}

interface Outgoing extends ReplySlot {
  readonly json: string;
  readonly bytes: number;
}

/**
 * Moves commands from the intake to their partitions' queues, in order. The intake is the stream for queued commands
 * whose sender named no partition.
 *
 * The router keeps no position of its own. Each forwarded command carries its place in the intake, and a partition
 * skips the places that it has already consumed. So neither a crash nor a second router applies a command twice.
 * That works only if a command goes to the same partition every time. The router therefore uses the default shard
 * plan, which never changes. After a resharding, the receiving partition forwards the command once more.
 */
export class IntakeRouter {
  /** Set while NATS refuses to let this host read or forward the intake's commands. */
  problem: string | undefined;
  private readonly assignment: Assignment;
  private readonly replyInbox: ReplyInbox<{ slots: ReplySlot[]; giveUpAt: number }>;
  private readonly replyArrived: Condition;
  private readonly ended: Promise<void>;
  private isStopping = false;

  constructor(
    private readonly context: HostContext,
    private readonly membership: Membership,
  ) {
    this.assignment = { group: intakeGroup, region: context.deployment.layout.homeRegion, name: intakeGroup };
    this.replyArrived = new Condition(context.runtime);
    this.replyInbox = new ReplyInbox(context.js, ({ slots }, data) => this.relayReplies(slots, data));
    this.ended = this.run();
  }

  async stop(): Promise<void> {
    this.isStopping = true;
    this.membership.changed.notifyAll();
    await this.ended;
    await this.replyArrived.until(() => this.replyInbox.awaited.size === 0, lastRepliesMs);
  }

  private get isAssigned(): boolean {
    return !this.isStopping && this.membership.prefersMe(this.assignment);
  }

  private async run(): Promise<void> {
    const { js, logger } = this.context;
    const { changed } = this.membership;
    for (;;) {
      if (!this.isAssigned) this.problem = undefined;
      await changed.until(() => this.isStopping || this.isAssigned);
      if (this.isStopping) return;
      const reader = new StreamReader(js, js.names.intake(), 0);
      const trimmer = new QueueTrimmer(js, js.names.intake());
      void changed.until(() => !this.isAssigned).then(() => reader.close());
      try {
        for (;;) {
          const messages = await reader.next();
          this.problem = undefined;
          this.forgetOverdueReplies();
          const last = messages.at(-1);
          if (last === undefined) continue;
          invariant(reader.identity, "a reader that has delivered messages knows its stream");
          await this.forward(messages, reader.identity);
          trimmer.consumed(last.seq);
        }
      } catch (error) {
        reader.close();
        await trimmer.stop(hasCode(error, "closed"));
        if (!this.isAssigned) continue;
        if (isRefusal(error)) this.problem = messageOf(error);
        logger.warn({ cause: messageOf(error) }, "not forwarding from the intake");
        await changed.wait(restartMs);
      }
    }
  }

  private forgetOverdueReplies(): void {
    const now = this.context.runtime.monotonicNow();
    for (const [subject, { giveUpAt }] of this.replyInbox.awaited) {
      if (giveUpAt > now) break;
      this.replyInbox.awaited.delete(subject);
    }
  }

  /** Resolves once every command is stored in its partition's queue. `stream` is the identity of the intake's stream. */
  private async forward(messages: readonly StoredMessage[], stream: string): Promise<void> {
    const byPartition = new Map<Partition, Outgoing[]>();
    for (const message of messages) this.route(message, stream, byPartition);
    const results = await Promise.allSettled(
      Array.from(byPartition, ([partition, commands]) => this.enqueue(partition, stream, commands)),
    );
    for (const result of results) if (result.status === "rejected") throw result.reason;
  }

  private route(message: StoredMessage, stream: string, byPartition: Map<Partition, Outgoing[]>): void {
    const { context } = this;
    const opened = openQueued(context, stream, message, "router");
    if (opened === undefined) return;
    const { requests, source, replies } = opened;
    for (const [index, request] of requests.entries()) {
      const admission = admit(context, request, source, index);
      if (admission.kind === "rejected") {
        replies.set(index, admission.failure);
        continue;
      }
      const { id, caller, actor, address } = admission.command;
      const json = JSON.stringify({
        seq: message.seq,
        index,
        caller,
        command: request,
      } satisfies ForwardedItem);
      const partition = context.router.partitionByDefaultPlan(actor, address);
      const commands = byPartition.get(partition) ?? [];
      commands.push({ id, replies, index, json, bytes: Buffer.byteLength(json) });
      byPartition.set(partition, commands);
    }
  }

  /** Waits for as long as the queue is full. That is back-pressure: the intake then fills up, and rejects publishes. */
  private async enqueue(partition: Partition, stream: string, commands: readonly Outgoing[]): Promise<void> {
    const { js, runtime } = this.context;
    const { subject } = js.names.queue(partition, hostCaller);
    const shouldRetry = (error: unknown): boolean => hasCode(error, "unavailable") && this.isAssigned;
    for (let start = 0, count = 0; start < commands.length; start += count) {
      count = countThatFit(commands, start);
      const batch = commands.slice(start, start + count);
      const data = encodeForwarded(stream, batch);
      const slots = batch.map(({ id, replies, index }) => ({ id, replies, index }));
      const giveUpAt = runtime.monotonicNow() + limits.deadlineMs;
      const wantsReplies = slots.some(({ replies }) => replies.isWanted);
      const headers = wantsReplies ? this.replyInbox.expect({ slots, giveUpAt }) : undefined;
      await retry(runtime, retryPolicies.forward, () => js.publish(subject, data, headers), { shouldRetry });
    }
  }

  /** Passes a partition's replies on to the messages that the commands came from. */
  private relayReplies(slots: readonly ReplySlot[], data: Buffer): void {
    const received = tryParse(repliesSchema, data) ?? [];
    for (const [at, { id, replies, index }] of slots.entries()) {
      replies.set(
        index,
        received[at] ?? failure(id, "unavailable", "its partition gave no outcome; send it again"),
      );
    }
    this.replyArrived.notifyAll();
  }
}
