import { LatchlogError } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { parseMessage } from "../../protocol/envelope.js";
import { failure, type Lane, type Reply } from "../../protocol/messages.js";
import { payloadBytes } from "../../protocol/pack.js";
import type { HostContext } from "../context.js";
import { assertCaller, reject } from "./admit.js";
import { isSafeReplySubject } from "./reply-subject.js";

/** Null is for a timer that has lapsed, which nobody waits for. */
export type AnyReply = Reply<object> | null;

/** The one reply to a message: an array for an array, sent when its last command has been answered. */
export class ReplyCollector {
  private readonly replies: (AnyReply | undefined)[];
  private missing: number;

  constructor(
    private readonly context: HostContext,
    private readonly subject: string | undefined,
    /** Undefined for a lone command. */
    private readonly batchLength?: number,
  ) {
    this.missing = batchLength ?? 1;
    this.replies = new Array(this.missing);
    if (this.missing === 0) this.send();
  }

  get isWanted(): boolean {
    return this.subject !== undefined;
  }

  /** The first reply for an index stands. */
  set(index: number, reply: AnyReply): void {
    if (this.replies[index] !== undefined) return;
    this.replies[index] = reply;
    if (--this.missing === 0) this.send();
  }

  private send(): void {
    if (this.subject === undefined) return;
    const texts = cutToFit(this.replies);
    respond(this.context, this.subject, this.batchLength === undefined ? texts.join() : `[${texts.join()}]`);
  }
}

export function respond({ js }: HostContext, subject: string, data: Buffer | string): void {
  if (!js.nats.isClosed() && !js.nats.isDraining()) js.nats.publish(subject, data);
}

/**
 * The first replies, as many as fit in a message. Each of the others says how to get it. Those are
 * never made into text: a small batch of reads can ask for a gigabyte.
 */
function cutToFit(replies: readonly (AnyReply | undefined)[]): string[] {
  const texts: string[] = [];
  let room = payloadBytes;
  for (const reply of replies) {
    const text = textOf(reply);
    texts.push(text);
    room -= Buffer.byteLength(text) + 1;
    if (room < 0) break;
  }
  for (let index = replies.length - 1; index >= 0 && room < 0; index--) {
    const why = "no room in this reply; send the command again";
    const stub = JSON.stringify(failure(replies[index]?.id ?? null, "reply_too_large", why));
    const text = texts[index];
    room += (text === undefined ? -1 : Buffer.byteLength(text)) - Buffer.byteLength(stub);
    texts[index] = stub;
  }
  return texts;
}

function textOf(reply: AnyReply | undefined): string {
  const text = JSON.stringify(reply);
  if (Buffer.byteLength(text) <= limits.replyBytes) return text;
  return JSON.stringify(
    failure(reply?.id ?? null, "too_large", `the reply is over ${limits.replyBytes} bytes`),
  );
}

export interface Opened {
  readonly commands: readonly unknown[];
  readonly answer: ReplyCollector;
}

/** Splits a caller's message into commands. One that cannot be read is answered here. */
export function openMessage(
  context: HostContext,
  caller: string,
  data: Buffer,
  replyTo: string | undefined,
  lane: Lane,
  isFromHost = false,
): Opened | undefined {
  if (!isSafeReplySubject(context, caller, replyTo, lane)) return undefined;
  const subject = replyTo || undefined;
  try {
    if (!isFromHost) assertCaller(caller);
    const value = parseMessage(data);
    if (Array.isArray(value))
      return { commands: value, answer: new ReplyCollector(context, subject, value.length) };
    return { commands: [value], answer: new ReplyCollector(context, subject) };
  } catch (error) {
    if (!(error instanceof LatchlogError)) throw error;
    new ReplyCollector(context, subject).set(0, reject(context, null, error));
    return undefined;
  }
}
