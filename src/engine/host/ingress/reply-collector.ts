import { limits } from "../../base/limits.js";
import { failure, type Reply } from "../../protocol/messages.js";
import { maxPayloadBytes } from "../../protocol/pack.js";
import type { HostContext } from "../context.js";

/** Receives the reply to the command at `index` of a message. */
export interface ReplySink {
  set(index: number, reply: Reply<object>): void;
}

/** Collects the replies to the commands of one message, and sends them together once the last one is known. */
export class ReplyCollector implements ReplySink {
  private readonly replies: Reply<object>[];
  private missing: number;

  constructor(
    private readonly context: HostContext,
    /** Undefined if the sender wants no reply. */
    private readonly subject: string | undefined,
    /** The length of the message's array of commands. Undefined for a single command, whose reply is no array. */
    private readonly length?: number,
  ) {
    this.missing = length ?? 1;
    this.replies = new Array(this.missing);
    if (this.missing === 0) this.send();
  }

  get isWanted(): boolean {
    return this.subject !== undefined;
  }

  /** Only the first reply for each index counts. */
  set(index: number, reply: Reply<object>): void {
    if (this.replies[index] !== undefined) return;
    this.replies[index] = reply;
    if (--this.missing === 0) this.send();
  }

  private send(): void {
    if (this.subject === undefined) return;
    const texts = serialiseToFit(this.replies);
    respond(this.context, this.subject, this.length === undefined ? texts.join() : `[${texts.join()}]`);
  }
}

/** Publishes over core NATS, unless the connection is closing. */
export function respond({ js }: HostContext, subject: string, data: Buffer | string): void {
  if (!js.nats.isClosed() && !js.nats.isDraining()) js.nats.publish(subject, data);
}

/**
 * Serialises as many replies as fit in one message, and replaces each later one with `reply_too_large`.
 * The later ones are never serialised, because a small batch of reads can ask for a gigabyte.
 */
function serialiseToFit(replies: readonly Reply<object>[]): string[] {
  const texts: string[] = [];
  let freeBytes = maxPayloadBytes;
  for (const reply of replies) {
    const text = serialise(reply);
    texts.push(text);
    freeBytes -= Buffer.byteLength(text) + 1;
    if (freeBytes < 0) break;
  }
  if (freeBytes >= 0) return texts;
  for (const [index, { id }] of [...replies.entries()].reverse()) {
    const why = "no room in this reply; send the command again";
    const replacement = JSON.stringify(failure(id, "reply_too_large", why));
    const text = texts[index];
    freeBytes += (text === undefined ? -1 : Buffer.byteLength(text)) - Buffer.byteLength(replacement);
    texts[index] = replacement;
    if (freeBytes >= 0) break;
  }
  return texts;
}

function serialise(reply: Reply<object>): string {
  const text = JSON.stringify(reply);
  // A UTF-16 code unit takes at most three bytes, so a short text does not need to be measured.
  if (text.length * 3 <= limits.replyBytes || Buffer.byteLength(text) <= limits.replyBytes) return text;
  return JSON.stringify(failure(reply.id, "too_large", `the reply is over ${limits.replyBytes} bytes`));
}
