import { headers, type MsgHdrs } from "@nats-io/transport-node";
import { type JetStream, natsFailure, toBuffer } from "../nats/jetstream.js";
import { replyToHeader } from "./messages.js";

/**
 * A subscription that receives hosts' replies to queued commands. JetStream uses a published message's own reply
 * subject for its acknowledgement, so the subject for the host's reply goes in a header instead.
 */
export class ReplyInbox<T> {
  /** The waiters that have had no reply yet, keyed by reply subject. Delete an entry to stop waiting for it. */
  readonly awaited = new Map<string, T>();
  /** Set if the subscription has failed, for example because this NATS user may not subscribe. */
  subscriptionError: Error | undefined;
  private readonly prefix: string;
  private serial = 0;

  constructor(js: JetStream, onReply: (waiter: T, reply: Buffer) => void) {
    this.prefix = js.newInbox();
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
    js.refusals.confirmSubscriptions().catch((error: Error) => {
      this.subscriptionError = error;
    });
  }

  /** Registers a waiter, and returns the headers to publish with the message whose reply it is waiting for. */
  expect(waiter: T): MsgHdrs {
    const subject = `${this.prefix}.${this.serial++}`;
    this.awaited.set(subject, waiter);
    const replyTo = headers();
    replyTo.set(replyToHeader, subject);
    return replyTo;
  }
}
