import { inboxPrefixOf } from "../log/names.js";
import { LatchlogError } from "../model/errors.js";
import { limits } from "../model/limits.js";
import { parseMessage } from "../wire/envelope.js";
import { payloadBytes } from "../wire/pack.js";
import { failure, type Lane, type Reply } from "../wire/protocol.js";
import { assertCaller, turnAway } from "./admit.js";
import { countTurnedAway, type Surroundings } from "./surroundings.js";

/** Null is for a timer that has lapsed, which nobody waits for. */
export type AnyReply = Reply<object> | null;

/** The one reply to a message: an array for an array, sent when its last command has been answered. */
export class Answer {
  private readonly replies: (AnyReply | undefined)[];
  private missing: number;

  constructor(
    private readonly host: Surroundings,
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
    respond(this.host, this.subject, this.batchLength === undefined ? texts.join() : `[${texts.join()}]`);
  }
}

export function respond({ js }: Surroundings, subject: string, data: Buffer | string): void {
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

const literalTokens = /^(?:\.[!-)+-\-/-=?-~]+)+$/;

/**
 * NATS does not check a reply subject against its sender's permissions. Left unchecked, a caller
 * could have a host write to the log, or to the API that purges it. `_R_` is how the server itself
 * names the inbox of a request from another account, so no header can rightly hold it.
 */
export function isInbox(subject: string, caller: string, lane: Lane): boolean {
  const prefix = subject.slice(0, Math.max(0, subject.indexOf(".")));
  const isOurs =
    prefix === "_INBOX" || prefix === inboxPrefixOf(caller) || (prefix === "_R_" && lane === "direct");
  return (
    isOurs && subject.length <= limits.replySubjectChars && literalTokens.test(subject.slice(prefix.length))
  );
}

/** Whether a message may be acted on. One that could only be answered unsafely is dropped whole. */
export function mayAnswer(
  host: Surroundings,
  caller: string,
  replyTo: string | undefined,
  lane: Lane = "direct",
): boolean {
  if (!replyTo || isInbox(replyTo, caller, lane)) return true;
  const count = countTurnedAway(host, "invalid_reply_subject");
  // At the 1st, 2nd, 4th, 8th…, so that a flood cannot fill the operator's disk.
  if (Number.isInteger(Math.log2(count))) {
    const fields = { code: "invalid_reply_subject", caller: caller.slice(0, 64), count };
    host.logger.warn(
      fields,
      "dropped a message whose reply subject is not under _INBOX. or _INBOX_<caller>.",
    );
  }
  return false;
}

export interface Opened {
  readonly commands: readonly unknown[];
  readonly answer: Answer;
}

/** Splits a caller's message into commands. One that cannot be read is answered here. */
export function openMessage(
  host: Surroundings,
  caller: string,
  data: Buffer,
  replyTo: string | undefined,
  lane: Lane,
  isFromHost = false,
): Opened | undefined {
  if (!mayAnswer(host, caller, replyTo, lane)) return undefined;
  const subject = replyTo || undefined;
  try {
    if (!isFromHost) assertCaller(caller);
    const value = parseMessage(data);
    if (Array.isArray(value)) return { commands: value, answer: new Answer(host, subject, value.length) };
    return { commands: [value], answer: new Answer(host, subject) };
  } catch (error) {
    if (!(error instanceof LatchlogError)) throw error;
    new Answer(host, subject).set(0, turnAway(host, null, error));
    return undefined;
  }
}
