import { randomUUID } from "node:crypto";
import type { Msg } from "@nats-io/transport-node";
import { toBuffer } from "../../nats/jetstream.js";
import { companyOf } from "../../model/command.js";
import { isRecord } from "../../base/json.js";
import { limits } from "../../base/limits.js";
import { Courier } from "../../protocol/command-sender.js";
import { failure } from "../../protocol/messages.js";
import { type Arrival, admit, isFailure } from "../ingress/admit.js";
import { openMessage } from "../ingress/reply-collector.js";
import { answerClockReset, isClockReset, type Requester } from "../partition/clock-reset.js";
import type { Surroundings } from "../context.js";

const timeoutMs = limits.relayMs;

/** Does for a direct call that came without a route what the client library would: routes and retries. */
export class Relay {
  private readonly courier: Courier;

  constructor(
    private readonly host: Surroundings,
    private readonly resetClock: (requester: Requester) => Promise<string[]>,
  ) {
    this.courier = new Courier(host.js);
  }

  receive(message: Msg): void {
    const { host } = this;
    const caller = host.js.names.callerIn(message.subject);
    const opened = openMessage(host, caller, toBuffer(message.data), message.reply, "direct");
    if (opened === undefined) return;
    const { commands, answer } = opened;
    const arrival: Arrival = { caller, lane: "direct", measure: true, idAt: () => randomUUID() };
    for (const [index, command] of commands.entries()) {
      // No partition can decide this one, since those that need it are not being served.
      if (isClockReset(command)) {
        void answerClockReset(host, caller, command, this.resetClock).then((reply) =>
          answer.set(index, reply),
        );
        continue;
      }
      const admitted = admit(host, command, index, arrival);
      if (isFailure(admitted)) {
        answer.set(index, admitted);
        continue;
      }
      const { id, address } = admitted;
      const json = JSON.stringify(isRecord(command) ? { ...command, id } : command);
      const subject = host.js.names.call(caller, address.partition);
      const company = companyOf(admitted.command);
      this.courier.send(
        {
          id,
          json,
          bytes: Buffer.byteLength(json),
          subject,
          lane: "direct",
          wantsReply: true,
          timeoutMs,
          company,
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
    return this.courier.drain();
  }
}
