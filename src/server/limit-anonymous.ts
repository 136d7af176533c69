import { LatchlogError } from "../engine/base/errors.js";
import type { FollowUpReply } from "../engine/model/types.js";
import type { Request } from "../engine/protocol/messages.js";
import { serverLimits } from "./limits.js";

type Send = (request: Request) => Promise<FollowUpReply>;

/** Every command counts as at least this size, so that the number of commands is bounded too. */
const minBytes = 1024;

/**
 * Limits the total size of the commands in progress for unauthenticated requests. Those commands share the
 * host's NATS connection and the partition's queue with all others, and must not crowd them out.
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
