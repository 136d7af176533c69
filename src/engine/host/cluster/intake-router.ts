import { z } from "zod";
import { Condition } from "../../base/condition.js";
import { hasCode, messageOf } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { backoffMs, retryPolicies } from "../../base/retry.js";
import { systemRuntime } from "../../base/system-runtime.js";
import { tryParse } from "../../log/lease.js";
import type { StoredMessage } from "../../nats/jetstream.js";
import { QueueTrimmer } from "../../nats/queue-trimmer.js";
import { StreamReader } from "../../nats/stream-reader.js";
import { hostCaller } from "../../nats/subject-names.js";
import { failure } from "../../protocol/messages.js";
import { countThatFit } from "../../protocol/pack.js";
import { ReplyInbox } from "../../protocol/reply-inbox.js";
import type { Partition } from "../../routing/layout.js";
import type { HostContext } from "../context.js";
import { admit, isFailure, type MessageSource } from "../ingress/admit.js";
import { replyToOf } from "../ingress/decode.js";
import { encodeForwarded, type ForwardedItem, idInStream } from "../ingress/intake-format.js";
import { type AnyReply, openMessage, type ReplyCollector } from "../ingress/reply-collector.js";
import type { Assignment, Membership } from "./membership.js";

/** Hosts share out the intake as they do a partition. No group can have this name. */
export const intakeGroup = "_intake";

const lingerMs = 2000;
const repliesSchema = z.custom<AnyReply[]>(Array.isArray);

interface ReplySlot {
  readonly id: string;
  readonly answer: ReplyCollector;
  readonly index: number;
}

interface Item extends ReplySlot {
  readonly json: string;
  readonly bytes: number;
}

/**
 * Moves queued commands that came without a route to their partitions, in order. It keeps no position:
 * each command carries its place in the intake, and a partition passes over places that it has had.
 * So a crash, or two forwarders at once, repeats nothing.
 *
 * That is sound only if a command goes to the same partition however often it is forwarded. So the
 * forwarder routes by the default plan, which never changes, and after a resharding the partition that
 * receives a command passes it on.
 */
export class IntakeRouter {
  private readonly seat: Assignment;
  private readonly mailbox: ReplyInbox<{ slots: ReplySlot[]; giveUpAt: number }>;
  private readonly answered = new Condition(systemRuntime);
  private stopping = false;
  private readonly ended: Promise<void>;

  constructor(
    private readonly context: HostContext,
    private readonly membership: Membership,
  ) {
    this.seat = { group: intakeGroup, region: context.deployment.layout.homeRegion, name: intakeGroup };
    this.mailbox = new ReplyInbox(context.js, ({ slots }, reply) => this.passOn(slots, reply));
    this.ended = this.run();
  }

  async stop(): Promise<void> {
    this.stopping = true;
    this.membership.changed.notifyAll();
    await this.ended;
    await this.answered.until(() => this.mailbox.awaited.size === 0, lingerMs);
  }

  private get isMine(): boolean {
    return !this.stopping && this.membership.prefersMe(this.seat);
  }

  private async run(): Promise<void> {
    const { js, logger } = this.context;
    for (;;) {
      await this.membership.changed.until(() => this.stopping || this.isMine);
      if (this.stopping) return;
      const reader = new StreamReader(js, js.names.intake(), 0);
      const trimmer = new QueueTrimmer(js, js.names.intake());
      void this.membership.changed.until(() => !this.isMine).then(() => reader.close());
      try {
        for (;;) trimmer.consumed(await this.forward(await reader.next(), reader.identity ?? ""));
      } catch (error) {
        reader.close();
        await trimmer.stop(hasCode(error, "closed"));
        if (!this.isMine) continue;
        logger.warn({ cause: messageOf(error) }, "not forwarding from the intake");
        await this.membership.changed.wait(1000);
      }
    }
  }

  /** Resolves to the last sequence, once every command is in its partition's queue. */
  private async forward(messages: readonly StoredMessage[], stream: string): Promise<number> {
    for (const [subject, { giveUpAt }] of this.mailbox.awaited) {
      if (giveUpAt > performance.now()) break;
      this.mailbox.awaited.delete(subject);
    }
    const routes = new Map<Partition, Item[]>();
    for (const message of messages) this.sort(message, stream, routes);
    const outcomes = await Promise.allSettled(
      Array.from(routes, ([to, items]) => this.deliver(to, stream, items)),
    );
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
    return messages.at(-1)?.seq ?? 0;
  }

  private sort(
    { subject, seq, data, headers }: StoredMessage,
    stream: string,
    routes: Map<Partition, Item[]>,
  ): void {
    const { context } = this;
    const caller = context.js.names.callerIn(subject);
    const opened = openMessage(context, caller, data, replyToOf(headers), "queued");
    if (opened === undefined) return;
    const { commands, answer } = opened;
    const arrival: MessageSource = {
      caller,
      lane: "queued",
      measure: true,
      idAt: (index) => idInStream(stream, seq, index),
    };
    for (const [index, command] of commands.entries()) {
      const admitted = admit(context, command, index, arrival);
      if (isFailure(admitted)) {
        answer.set(index, admitted);
        continue;
      }
      const json = JSON.stringify({ seq, index, caller, command } satisfies ForwardedItem);
      const partition = context.router.partitionByDefaultPlan(admitted.actor, admitted.address);
      const items = routes.get(partition) ?? [];
      items.push({ id: admitted.id, answer, index, json, bytes: Buffer.byteLength(json) });
      routes.set(partition, items);
    }
  }

  /** Waits for as long as the queue is full. The intake then fills in its turn, and refuses. */
  private async deliver(partition: Partition, stream: string, items: readonly Item[]): Promise<void> {
    const { js } = this.context;
    const { subject } = js.names.queue(partition, hostCaller);
    for (let start = 0, count = 0; start < items.length; start += count) {
      count = countThatFit(items, start);
      const batch = items.slice(start, start + count);
      const data = encodeForwarded(stream, batch);
      const slots = batch.map(({ id, answer, index }) => ({ id, answer, index }));
      const giveUpAt = performance.now() + limits.deadlineMs;
      const headers = slots.some(({ answer }) => answer.isWanted)
        ? this.mailbox.expect({ slots, giveUpAt })
        : undefined;
      for (let failures = 0; ; failures++) {
        try {
          await js.publish(subject, data, headers);
          break;
        } catch (error) {
          if (!hasCode(error, "unavailable") || !this.isMine) throw error;
          await systemRuntime.sleep(backoffMs(systemRuntime, retryPolicies.forward, failures));
        }
      }
    }
  }

  private passOn(slots: readonly ReplySlot[], data: Buffer): void {
    const replies = tryParse(repliesSchema, data) ?? [];
    for (const [at, { id, answer, index }] of slots.entries()) {
      answer.set(
        index,
        replies[at] ?? failure(id, "unavailable", "its partition gave no outcome; send it again"),
      );
    }
    this.answered.notifyAll();
  }
}
