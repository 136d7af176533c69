// Turns the messages that arrive at a partition into pending commands.

import type { Msg } from "@nats-io/transport-node";
import type { Refusal } from "../../model/decision.js";
import type { StoredMessage } from "../../nats/jetstream.js";
import { hostCaller } from "../../nats/subject-names.js";
import { idOf } from "../../protocol/envelope.js";
import { failure } from "../../protocol/messages.js";
import { partitionRequestSchema } from "../../protocol/partition-request.js";
import type { Partition } from "../../routing/layout.js";
import { countRejection, type HostContext } from "../context.js";
import { type Admission, admit, reject } from "./admit.js";
import { admitPartitionRequest } from "./admit-partition-request.js";
import { openDirect, openQueued, replyToOf } from "./command-message.js";
import { decodeForwarded, type IntakePlace, idInStream } from "./intake-format.js";
import type { PendingCommand } from "./pending-command.js";
import { ReplyCollector } from "./reply-collector.js";
import { isSafeReplySubject } from "./reply-subject.js";

/**
 * Decodes a message from the direct lane. `checkCapacity` is told how many commands the message holds. If it
 * returns an error, they are all rejected with it.
 */
export function decodeDirect(
  context: HostContext,
  partition: Partition,
  message: Msg,
  checkCapacity: (commands: number) => Refusal | undefined,
): PendingCommand[] {
  const opened = openDirect(context, message, "partition");
  if (opened === undefined) return [];
  const { requests, source, replies } = opened;
  // The message is rejected whole, because it has only one reply. This comes before validation, to make a flood cheap.
  const error = checkCapacity(requests.length);
  if (error !== undefined) {
    for (const [index, request] of requests.entries()) {
      countRejection(context, error.code);
      replies.set(index, { id: idOf(request), ok: false, error });
    }
    return [];
  }
  const arrivedAt = context.runtime.monotonicNow();
  const bytes = Math.ceil(message.data.length / requests.length);
  const commands: PendingCommand[] = [];
  for (const [index, request] of requests.entries()) {
    const fromHost = source.caller === hostCaller ? decodeFromHost(context, partition, request) : undefined;
    const admission = checkRoute(
      context,
      partition,
      fromHost?.admission ?? admit(context, request, source, index),
    );
    if (admission.kind === "rejected") replies.set(index, admission.failure);
    else {
      const [lookIn, partOnly] = [fromHost?.lookIn, fromHost?.partOnly];
      commands.push({
        routed: admission.command,
        lane: "direct",
        replies,
        index,
        bytes,
        arrivedAt,
        lookIn,
        partOnly,
      });
    }
  }
  return commands;
}

function decodeFromHost(
  context: HostContext,
  partition: Partition,
  body: unknown,
): Pick<PendingCommand, "lookIn" | "partOnly"> & { admission: Admission } {
  const request = partitionRequestSchema.safeParse(body).data;
  if (request === undefined) {
    return {
      admission: { kind: "rejected", failure: reject(context, null, new TypeError("not a host's request")) },
    };
  }
  const admission = admitPartitionRequest(context, partition, request);
  return "caller" in request
    ? { admission, lookIn: request.lookIn, partOnly: request.partOnly }
    : { admission, partOnly: true };
}

/** The requests of one queued message, after validation. */
interface QueuedRequests {
  readonly replies: ReplyCollector;
  readonly requests: readonly { readonly admission: Admission; readonly intakePlace?: IntakePlace }[];
}

/**
 * Decodes a message from the partition's queue. `stream` is the identity of the queue's stream. The result has at
 * least one element, even for a malformed or empty message, so that the queue's cursor moves past the message.
 */
export function decodeQueued(
  context: HostContext,
  partition: Partition,
  stream: string,
  message: StoredMessage,
): PendingCommand[] {
  const isForwarded = context.js.names.callerIn(message.subject) === hostCaller;
  const decoded = isForwarded ? admitForwarded(context, message) : admitQueued(context, stream, message);
  const requests = decoded?.requests.length ? decoded.requests : [undefined];
  const arrivedAt = context.runtime.monotonicNow();
  const bytes = Math.ceil(message.data.length / requests.length);
  return requests.map((request, index) => {
    const admission = request && checkRoute(context, partition, request.admission);
    return {
      routed: admission?.kind === "admitted" ? admission.command : undefined,
      reply: admission?.kind === "rejected" ? admission.failure : undefined,
      lane: "queued",
      replies: decoded?.replies,
      index,
      bytes,
      arrivedAt,
      queuePlace: { stream, seq: message.seq, index, isLastInMessage: index === requests.length - 1 },
      intakePlace: request?.intakePlace,
    };
  });
}

/** For a message that a caller published to the partition's queue itself. */
function admitQueued(
  context: HostContext,
  stream: string,
  message: StoredMessage,
): QueuedRequests | undefined {
  const opened = openQueued(context, stream, message, "partition");
  if (opened === undefined) return undefined;
  const { requests, source, replies } = opened;
  return {
    replies,
    requests: requests.map((request, index) => ({ admission: admit(context, request, source, index) })),
  };
}

/** For a message in which the intake router forwarded commands from any number of callers. */
function admitForwarded(context: HostContext, message: StoredMessage): QueuedRequests | undefined {
  const forwarded = decodeForwarded(message.data);
  const replyTo = replyToOf(message);
  if (forwarded === undefined || !isSafeReplySubject(context, hostCaller, replyTo)) return undefined;
  const { stream, byDefaultPlan = false, items } = forwarded;
  const requests = items.map(({ seq, index, caller, command }) => {
    const newId = (): string => idInStream(stream, seq, index);
    const admission = admit(context, command, { caller, lane: "queued", mayBeTooLarge: false, newId });
    return { admission, intakePlace: { stream, seq, index, byDefaultPlan } };
  });
  return { replies: new ReplyCollector(context, replyTo, requests.length), requests };
}

/** Rejects a command that its sender routed to the wrong partition. Deciding it here would give its key two writers. */
function checkRoute(context: HostContext, partition: Partition, admission: Admission): Admission {
  if (admission.kind === "rejected") return admission;
  const { id, actor, command, address } = admission.command;
  if (address.partition.name === partition.name) return admission;
  // A key without a self-routing ID may have been routed with a different shard plan, and a search may go to any
  // partition of its group. The partition accepts these commands, and later forwards them if it has to.
  const mayBeForwarded = address.placedBy !== undefined || command.kind === "search";
  if (mayBeForwarded && actor.group.name === partition.group) return admission;
  countRejection(context, "misrouted");
  const problem = `subject: this command belongs to ${address.partition.name}, not ${partition.name}`;
  return {
    kind: "rejected",
    failure: failure(id, "misrouted", `${problem}; leave the partition off to have it routed`),
  };
}
