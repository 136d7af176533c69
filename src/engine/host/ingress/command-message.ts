import type { Msg } from "@nats-io/transport-node";
import { LatchlogError } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { callerName, parseOrThrow } from "../../base/schemas.js";
import { type StoredMessage, toBuffer } from "../../nats/jetstream.js";
import { hostCaller } from "../../nats/subject-names.js";
import { parseMessage } from "../../protocol/envelope.js";
import { replyToHeader } from "../../protocol/messages.js";
import type { HostContext } from "../context.js";
import { type RequestSource, reject } from "./admit.js";
import { idInStream } from "./intake-format.js";
import { ReplyCollector } from "./reply-collector.js";
import { isSafeReplySubject } from "./reply-subject.js";

/** A NATS message that has been split into its requests. None of them has been validated yet. */
export interface CommandMessage {
  readonly requests: readonly unknown[];
  readonly source: RequestSource;
  readonly replies: ReplyCollector;
}

/**
 * `partition` is for a message that names its partition. `router` is for one that this host has to route. Routing
 * serialises each request again, which can make it longer, so a routed request is always measured.
 */
type Receiver = "partition" | "router";

/** Opens a message from the direct lane. The result is undefined if the message has been dealt with already. */
export function openDirect(
  context: HostContext,
  message: Msg,
  receiver: Receiver,
): CommandMessage | undefined {
  const caller = context.js.names.callerIn(message.subject);
  const data = toBuffer(message.data);
  const mayBeTooLarge = receiver === "router" || data.length > limits.commandBytes;
  const source = {
    caller,
    lane: "direct",
    mayBeTooLarge,
    newId: () => context.runtime.randomUuid(),
  } as const;
  return open(context, source, data, message.reply, receiver === "partition" && caller === hostCaller);
}

/** Opens a message that was read from the intake or from a partition's queue. `stream` is that stream's identity. */
export function openQueued(
  context: HostContext,
  stream: string,
  message: StoredMessage,
  receiver: Receiver,
): CommandMessage | undefined {
  const { subject, seq, data } = message;
  const source: RequestSource = {
    caller: context.js.names.callerIn(subject),
    lane: "queued",
    mayBeTooLarge: receiver === "router" || data.length > limits.commandBytes,
    newId: (index) => idInStream(stream, seq, index),
  };
  return open(context, source, data, replyToOf(message), false);
}

/** A queued message names its reply subject in a header. Some clients change the letter case of header names. */
export function replyToOf({ headers }: StoredMessage): string | undefined {
  const name = headers?.keys().find((key) => key.toLowerCase() === replyToHeader.toLowerCase());
  return (name && headers?.get(name)) || undefined;
}

/** A message with an unsafe reply subject is dropped. A malformed message gets a single rejection. */
function open(
  context: HostContext,
  source: RequestSource,
  data: Buffer,
  replyTo: string | undefined,
  isFromHost: boolean,
): CommandMessage | undefined {
  if (!isSafeReplySubject(context, source.caller, replyTo, source.lane)) return undefined;
  const subject = replyTo || undefined;
  try {
    if (!isFromHost) parseOrThrow(callerName, source.caller, "caller", "invalid_request");
    const body = parseMessage(data);
    const [requests, length] = Array.isArray(body) ? [body, body.length] : [[body], undefined];
    return { requests, source, replies: new ReplyCollector(context, subject, length) };
  } catch (error) {
    if (!(error instanceof LatchlogError)) throw error;
    new ReplyCollector(context, subject).set(0, reject(context, null, error));
    return undefined;
  }
}
