import { randomUUID } from "node:crypto";
import type { Msg } from "@nats-io/transport-node";
import { isRecord } from "../../base/json.js";
import { limits } from "../../base/limits.js";
import { batchClassOf } from "../../model/command.js";
import { toBuffer } from "../../nats/jetstream.js";
import { CommandSender } from "../../protocol/command-sender.js";
import { failure } from "../../protocol/messages.js";
import type { HostContext } from "../context.js";
import { admit, isFailure, type MessageSource } from "../ingress/admit.js";
import { openMessage } from "../ingress/reply-collector.js";
import { answerClockReset, isClockReset, type Requester } from "../partition/clock-reset.js";

const timeoutMs = limits.relayMs;

/** Does for a direct call that came without a route what the client library would: routes and retries. */
export class DirectProxy {
  private readonly sender: CommandSender;

  constructor(
    private readonly context: HostContext,
    private readonly resetClock: (requester: Requester) => Promise<string[]>,
  ) {
    this.sender = new CommandSender(context.js);
  }

  receive(message: Msg): void {
    const { context } = this;
    const caller = context.js.names.callerIn(message.subject);
    const opened = openMessage(context, caller, toBuffer(message.data), message.reply, "direct");
    if (opened === undefined) return;
    const { commands, answer } = opened;
    const arrival: MessageSource = { caller, lane: "direct", measure: true, idAt: () => randomUUID() };
    for (const [index, command] of commands.entries()) {
      // No partition can decide this one, since those that need it are not being served.
      if (isClockReset(command)) {
        void answerClockReset(context, caller, command, this.resetClock).then((reply) =>
          answer.set(index, reply),
        );
        continue;
      }
      const admitted = admit(context, command, index, arrival);
      if (isFailure(admitted)) {
        answer.set(index, admitted);
        continue;
      }
      const { id, address } = admitted;
      const json = JSON.stringify(isRecord(command) ? { ...command, id } : command);
      const subject = context.js.names.call(caller, address.partition);
      const company = batchClassOf(admitted.command);
      this.sender.send(
        {
          id,
          json,
          bytes: Buffer.byteLength(json),
          subject,
          lane: "direct",
          wantsReply: true,
          timeoutMs,
          batchClass: company,
        },
        {
          delivered: (reply) => answer.set(index, reply ?? null),
          failed: ({ message: why }) =>
            answer.set(index, failure(id, "unavailable", `${why}; send it again with this ID`)),
        },
      );
    }
  }

  drain(): Promise<void> {
    return this.sender.drain();
  }
}
