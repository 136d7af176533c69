import { asSent } from "../../base/json.js";
import { limits } from "../../base/limits.js";
import type { FollowUpReply } from "../../model/types.js";
import type { Request } from "../../protocol/messages.js";
import type { RoutedCommand } from "../../state/context.js";
import type { HostContext } from "../context.js";
import { type Admission, admit, reject } from "./admit.js";

/**
 * Sends one of the host's own commands on the direct lane, under a new ID. `caller` begins with an underscore, so
 * the command needs no grant. The promise rejects as `unavailable` if the outcome is not known.
 */
export async function sendInternal(
  context: HostContext,
  caller: string,
  request: Request,
): Promise<FollowUpReply> {
  const id = context.runtime.randomUuid();
  const deadline = context.clock.now() + limits.relayMs;
  let json: unknown;
  try {
    json = asSent({ ...request, id, deadline }, "");
  } catch (error) {
    return reject(context, id, error);
  }
  const admission = admitInternal(context, caller, json);
  return admission.kind === "rejected" ? admission.failure : sendAdmitted(context, admission.command);
}

/** Validates and routes one of the host's own requests, which must have an ID. */
export function admitInternal(context: HostContext, caller: string, request: unknown): Admission {
  return admit(context, request, { caller, lane: "direct", mayBeTooLarge: true, newId: () => "" });
}

export function sendAdmitted(
  context: HostContext,
  { id, caller, address, request }: RoutedCommand,
): Promise<FollowUpReply> {
  return context.partitionRpc.ask(address.partition, id, { caller, command: request });
}
