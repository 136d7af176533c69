import { LatchlogError } from "../engine/base/errors.js";
import type { FollowUpReply } from "../engine/model/reaction.js";
import type { Request } from "../engine/protocol/messages.js";
import { serverLimits } from "./limits.js";

type Send = (request: Request) => Promise<FollowUpReply>;

/** What the smallest command counts as, so that their number is bounded too. */
const minBytes = 1024;

/**
 * Bounds the commands that are under way for people who have proved nothing yet. They share the host's
 * connection to NATS, and their partition's room, with everybody else's.
 */
export function limitAnonymous(send: Send): Send {
  let pendingBytes = 0;
  return async (request) => {
    const bytes = Math.max(minBytes, Buffer.byteLength(JSON.stringify(request)));
    if (pendingBytes + bytes > serverLimits.visitorBytes) {
      throw new LatchlogError("overloaded", "this host is working on too many such requests already");
    }
    pendingBytes += bytes;
    try {
      return await send(request);
    } finally {
      pendingBytes -= bytes;
    }
  };
}
