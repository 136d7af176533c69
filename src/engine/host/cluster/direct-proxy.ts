import type { Msg } from "@nats-io/transport-node";
import { isRecord } from "../../base/json.js";
import { limits } from "../../base/limits.js";
import { batchClassOf } from "../../model/command.js";
import { CommandSender } from "../../protocol/command-sender.js";
import { failure, type Reply } from "../../protocol/messages.js";
import type { RoutedCommand } from "../../state/context.js";
import type { HostContext } from "../context.js";
import { admit } from "../ingress/admit.js";
import { openDirect } from "../ingress/command-message.js";
import { answerClockReset, isClockReset, type Requester } from "../partition/clock-reset.js";

/** Serves direct commands that name no partition. It routes and retries each one, as the client library would. */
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
    const opened = openDirect(context, message, "router");
    if (opened === undefined) return;
    const { requests, source, replies } = opened;
    for (const [index, request] of requests.entries()) {
      const answer = (reply: Reply<object>): void => replies.set(index, reply);
      // The host carries out a clock reset itself, because the partitions that need one have no owner.
      if (isClockReset(request)) {
        void answerClockReset(context, source.caller, request, this.resetClock).then(answer);
        continue;
      }
      const admission = admit(context, request, source, index);
      if (admission.kind === "rejected") answer(admission.failure);
      else this.forward(admission.command, answer);
    }
  }

  /** Resolves once every forwarded command has been answered or has timed out. */
  drain(): Promise<void> {
    return this.sender.drain();
  }

  private forward(
    { id, caller, request, command, address }: RoutedCommand,
    answer: (reply: Reply<object>) => void,
  ): void {
    const json = JSON.stringify(isRecord(request) ? { ...request, id } : request);
    const unknown = (why: string): Reply => failure(id, "unavailable", `${why}; send it again with this ID`);
    this.sender.send(
      {
        id,
        json,
        bytes: Buffer.byteLength(json),
        subject: this.context.js.names.call(caller, address.partition),
        lane: "direct",
        wantsReply: true,
        timeoutMs: limits.relayMs,
        batchClass: batchClassOf(command),
      },
      {
        delivered: (reply) => answer(reply ?? unknown("its partition gave no outcome")),
        failed: ({ message }) => answer(unknown(message)),
      },
    );
  }
}
