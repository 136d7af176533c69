import { inboxPrefixOf } from "../log/names.js";
import { LatchlogError } from "../model/errors.js";
import { parseMessage } from "../wire/envelope.js";
import { payloadBytes } from "../wire/pack.js";
import { failure, type Reply } from "../wire/protocol.js";
import { assertCaller, turnAway } from "./admit.js";
import { countTurnedAway, type Surroundings } from "./surroundings.js";

/** Null is for a forwarded command that had come before, and whose outcome is not known. */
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
    let data = Buffer.from(JSON.stringify(this.batchLength === undefined ? this.replies[0] : this.replies));
    if (data.length > payloadBytes) {
      const cut = cutToFit(this.replies).join(",");
      data = Buffer.from(this.batchLength === undefined ? cut : `[${cut}]`);
    }
    respond(this.host, this.subject, data);
  }
}

export function respond({ js }: Surroundings, subject: string, data: Buffer | string): void {
  if (!js.nats.isClosed() && !js.nats.isDraining()) js.nats.publish(subject, data);
}

/** Keeps the replies that fit, in order. Each of the others says how to get it. */
function cutToFit(replies: readonly (AnyReply | undefined)[]): string[] {
  const later = (reply: AnyReply | undefined): string =>
    JSON.stringify(
      failure(reply?.id ?? null, "reply_too_large", "no room in this reply; send the command again"),
    );
  const sized = replies.map((reply) => {
    const [whole, stub] = [JSON.stringify(reply), later(reply)];
    return { id: reply?.id ?? null, whole, stub, extra: Buffer.byteLength(whole) - Buffer.byteLength(stub) };
  });
  let room = sized.reduce((left, { stub }) => left - Buffer.byteLength(stub) - 1, payloadBytes);
  return sized.map(({ id, whole, stub, extra }) => {
    if (whole.length > payloadBytes || (sized.length === 1 && extra > room)) {
      return JSON.stringify(failure(id, "too_large", `the result is over ${payloadBytes} bytes`));
    }
    if (extra > room) return stub;
    room -= extra;
    return whole;
  });
}

const literalTokens = /^(?:\.[!-)+-\-/-=?-~]+)+$/;
const replySubjectChars = 512;

/**
 * NATS does not check a reply subject against its sender's permissions. Left unchecked, a caller
 * could have a host write to the log, or to the API that purges it. `_R_` is how the server itself
 * names the inbox of a request from another account.
 */
export function isInbox(subject: string, caller: string): boolean {
  const prefix = subject.slice(0, Math.max(0, subject.indexOf(".")));
  const isOurs = prefix === "_INBOX" || prefix === "_R_" || prefix === inboxPrefixOf(caller);
  return isOurs && subject.length <= replySubjectChars && literalTokens.test(subject.slice(prefix.length));
}

/** Whether a message may be acted on. One that could only be answered unsafely is dropped whole. */
export function mayAnswer(host: Surroundings, caller: string, replyTo: string | undefined): boolean {
  if (!replyTo || isInbox(replyTo, caller)) return true;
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
  isFromHost = false,
): Opened | undefined {
  if (!mayAnswer(host, caller, replyTo)) return undefined;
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
