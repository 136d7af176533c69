import { randomUUID } from "node:crypto";
import type { Msg } from "@nats-io/transport-node";
import { limits } from "../../base/limits.js";
import type { Refusal } from "../../model/decision.js";
import { type StoredMessage, toBuffer } from "../../nats/jetstream.js";
import { hostCaller } from "../../nats/subject-names.js";
import { idOf } from "../../protocol/envelope.js";
import { type Failure, failure, replyToHeader } from "../../protocol/messages.js";
import type { Partition } from "../../routing/layout.js";
import type { RoutedCommand } from "../../state/context.js";
import { countRejection, type HostContext } from "../context.js";
import { admit, isFailure, type MessageSource } from "./admit.js";
import { decodeForwarded, idInStream } from "./intake-format.js";
import { admitPartitionRequest } from "./partition-request.js";
import type { PendingCommand } from "./pending-command.js";
import { openMessage, ReplyCollector } from "./reply-collector.js";
import { isSafeReplySubject } from "./reply-subject.js";

/** The jobs in a message on the direct lane: none if `refusalOf` turns that many commands away. */
export function decodeDirect(
  context: HostContext,
  partition: Partition,
  message: Msg,
  refusalOf: (commands: number) => Refusal | undefined,
): PendingCommand[] {
  const caller = context.js.names.callerIn(message.subject);
  const opened = openMessage(
    context,
    caller,
    toBuffer(message.data),
    message.reply,
    "direct",
    caller === hostCaller,
  );
  if (opened === undefined) return [];
  const { commands, answer } = opened;
  // All or none, because a refusal would wait for the message's one reply. And unchecked, so that a flood is cheap.
  const error = refusalOf(commands.length);
  if (error !== undefined) {
    for (const [index, raw] of commands.entries()) {
      countRejection(context, error.code);
      answer.set(index, { id: idOf(raw), ok: false, error });
    }
    return [];
  }
  const measure = message.data.length > limits.commandBytes;
  const source: MessageSource = { caller, lane: "direct", measure, idAt: () => randomUUID() };
  const arrivedAt = performance.now();
  const bytes = Math.ceil(message.data.length / commands.length);
  return commands.map((raw, index) => {
    if (caller === hostCaller) {
      const { admitted, ...marks } = admitPartitionRequest(context, partition, raw);
      return {
        ...marks,
        admitted: admitted && here(context, partition, admitted),
        lane: "direct",
        replies: answer,
        index,
        bytes,
        arrivedAt,
      };
    }
    const admitted = here(context, partition, admit(context, raw, index, source));
    return { admitted, lane: "direct", replies: answer, index, bytes, arrivedAt };
  });
}

/** The jobs in a message from the partition's queue. There is always one, so that the queue moves on. */
export function decodeQueued(
  context: HostContext,
  partition: Partition,
  stream: string,
  message: StoredMessage,
): PendingCommand[] {
  const { seq, data } = message;
  const { answer, items } = itemsOf(context, stream, message) ?? { answer: undefined, items: [] };
  const arrivedAt = performance.now();
  const bytes = Math.ceil(data.length / Math.max(1, items.length));
  return (items.length > 0 ? items : [undefined]).map((item, index, all) => ({
    admitted: item && here(context, partition, item.admitted),
    lane: "queued",
    replies: answer,
    index,
    bytes,
    arrivedAt,
    queue: { stream, seq, index },
    intake: item?.intake,
    endsMessage: index === all.length - 1,
  }));
}

interface Items {
  readonly answer: ReplyCollector;
  readonly items: readonly (Pick<PendingCommand, "intake"> & { admitted: RoutedCommand | Failure })[];
}

function itemsOf(
  context: HostContext,
  stream: string,
  { subject, seq, data, headers }: StoredMessage,
): Items | undefined {
  const caller = context.js.names.callerIn(subject);
  const replyTo = replyToOf(headers);
  if (caller === hostCaller) return forwardedItems(context, data, replyTo);
  const opened = openMessage(context, caller, data, replyTo, "queued");
  const measure = data.length > limits.commandBytes;
  const source: MessageSource = {
    caller,
    lane: "queued",
    measure,
    idAt: (index) => idInStream(stream, seq, index),
  };
  return (
    opened && {
      ...opened,
      items: opened.commands.map((raw, index) => ({ admitted: admit(context, raw, index, source) })),
    }
  );
}

function forwardedItems(context: HostContext, data: Buffer, replyTo: string | undefined): Items | undefined {
  const forwarded = decodeForwarded(data);
  if (forwarded === undefined || !isSafeReplySubject(context, hostCaller, replyTo)) return undefined;
  const { stream, byDefaultPlan = false } = forwarded;
  const items = forwarded.items.map(({ seq, index, caller, command }) => ({
    admitted: admit(context, command, index, {
      caller,
      lane: "queued",
      measure: false,
      idAt: () => idInStream(stream, seq, index),
    }),
    intake: { stream, seq, index, byDefaultPlan },
  }));
  return { answer: new ReplyCollector(context, replyTo, items.length), items };
}

/** Header names are matched in any letter case: some clients change it. */
export function replyToOf(headers: StoredMessage["headers"]): string | undefined {
  const name = headers?.keys().find((key) => key.toLowerCase() === replyToHeader.toLowerCase());
  return (name && headers?.get(name)) || undefined;
}

/** A client's routing is a hint. Deciding a key in the wrong partition would give it two writers. */
function here(
  context: HostContext,
  partition: Partition,
  admitted: RoutedCommand | Failure,
): RoutedCommand | Failure {
  if (isFailure(admitted) || admitted.address.partition.name === partition.name) return admitted;
  // What no ID places may have been routed by another generation. Any partition of the group can pass it on.
  const canPassOn = admitted.address.placedBy !== undefined || admitted.command.kind === "search";
  if (canPassOn && admitted.actor.group.name === partition.group) return admitted;
  countRejection(context, "misrouted");
  const problem = `subject: this command belongs to ${admitted.address.partition.name}, not ${partition.name}`;
  return failure(admitted.id, "misrouted", `${problem}; leave the partition off to have it routed`);
}
