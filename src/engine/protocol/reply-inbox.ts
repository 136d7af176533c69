import { createInbox, headers, type MsgHdrs } from "@nats-io/transport-node";
import { type JetStream, natsFailure, toBuffer } from "../nats/jetstream.js";
import { replyToHeader } from "./messages.js";

/** Receives the replies to queued commands, which come apart from JetStream's own acknowledgement. */
export class ReplyInbox<T> {
  readonly awaited = new Map<string, T>();
  /** Set if NATS does not let this user receive. */
  subscriptionError: Error | undefined;
  private readonly prefix: string;
  private serial = 0;

  constructor(js: JetStream, onReply: (waiter: T, reply: Buffer) => void) {
    this.prefix = createInbox(js.inboxPrefix);
    js.nats.subscribe(`${this.prefix}.*`, {
      callback: (error, message) => {
        if (error) {
          this.subscriptionError = natsFailure(error, `receive replies on ${js.inboxPrefix}.>`);
          return;
        }
        const waiter = this.awaited.get(message.subject);
        this.awaited.delete(message.subject);
        if (waiter !== undefined) onReply(waiter, toBuffer(message.data));
      },
    });
  }

  /** The headers of a message whose reply is for `awaiting`. Delete it from `awaited` to give up. */
  expect(waiter: T): MsgHdrs {
    const subject = `${this.prefix}.${this.serial++}`;
    this.awaited.set(subject, waiter);
    const replyTo = headers();
    replyTo.set(replyToHeader, subject);
    return replyTo;
  }
}
