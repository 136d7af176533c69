import { randomUUID } from "node:crypto";
import { asSent } from "../../base/json.js";
import { limits } from "../../base/limits.js";
import type { FollowUpReply } from "../../model/reaction.js";
import type { Request } from "../../protocol/messages.js";
import type { HostContext } from "../context.js";
import { admit, isFailure, reject } from "./admit.js";

/**
 * Sends a command of the host's own, alone and on the direct lane. `caller` begins with an underscore, so it
 * needs no grant. Each call is a new command. It rejects as `unavailable` if the outcome is not known.
 */
export async function sendInternal(
  context: HostContext,
  caller: string,
  request: Request,
): Promise<FollowUpReply> {
  const id = randomUUID();
  const deadline = context.clock.now() + limits.relayMs;
  let command: unknown;
  try {
    command = asSent({ ...request, id, deadline }, "");
  } catch (error) {
    return reject(context, id, error);
  }
  const admitted = admit(context, command, 0, { caller, lane: "direct", measure: true, idAt: () => id });
  return isFailure(admitted)
    ? admitted
    : context.partitionRpc.ask(admitted.address.partition, id, { caller, command });
}
