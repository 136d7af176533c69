import { createInbox, headers, type MsgHdrs } from "@nats-io/transport-node";
import { type JetStream, natsFailure, toBuffer } from "../nats/jetstream.js";
import { replyToHeader } from "./messages.js";

/** Receives the replies to queued commands, which come apart from JetStream's own acknowledgement. */
export class ReplyInbox<T> {
  readonly awaited = new Map<string, T>();
  /** Set if NATS does not let this user receive. */
  refusal: Error | undefined;
  private readonly inbox: string;
  private serial = 0;

  constructor(js: JetStream, receive: (awaiting: T, reply: Buffer) => void) {
    this.inbox = createInbox(js.inboxPrefix);
    js.nats.subscribe(`${this.inbox}.*`, {
      callback: (error, message) => {
        if (error) {
          this.refusal = natsFailure(error, `receive replies on ${js.inboxPrefix}.>`);
          return;
        }
        const awaiting = this.awaited.get(message.subject);
        this.awaited.delete(message.subject);
        if (awaiting !== undefined) receive(awaiting, toBuffer(message.data));
      },
    });
  }

  /** The headers of a message whose reply is for `awaiting`. Delete it from `awaited` to give up. */
  expect(awaiting: T): MsgHdrs {
    const subject = `${this.inbox}.${this.serial++}`;
    this.awaited.set(subject, awaiting);
    const replyTo = headers();
    replyTo.set(replyToHeader, subject);
    return replyTo;
  }
}
