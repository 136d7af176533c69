import { limits } from "../../engine/base/limits.js";
import { type Refused, refuse, resultOf } from "../../engine/model/decision.js";
import type { LogOrder, ReactionContext } from "../../engine/model/reaction.js";
import type { FollowUp } from "../../engine/model/types.js";

// An outbox carries events from a reaction to an actor in another partition, exactly once. Command IDs cannot
// ensure that, because a reaction can run again after its IDs have expired. Instead, the sender labels each
// item with its log position, and the receiver stores the last position from each source. That needs only one
// value for each source.

/** Returns the items whose log position is after `lastReceived`. */
export function undelivered<Item extends { readonly order: LogOrder }>(
  items: readonly Item[],
  lastReceived: LogOrder | undefined,
): Item[] {
  return items.filter(({ order }) => lastReceived === undefined || isLater(order, lastReceived));
}

export function isLater(a: LogOrder, b: LogOrder): boolean {
  return (a[0] - b[0] || a[1] - b[1] || a[2] - b[2]) > 0;
}

/**
 * Refuses any caller that is not a reaction. Such a caller could forge an event, or suppress real events by
 * sending a position far in the future.
 */
export function refuseUnlessReaction(caller: string): Refused | undefined {
  return caller.startsWith("_reaction-") ? undefined : refuse("forbidden", "only the hosts relay events");
}

/** Sends the items in order, split into several commands if one would be too large. Each waits for the previous one. */
export async function sendOutbox<Item>(
  items: readonly Item[],
  commandOf: (some: readonly Item[]) => FollowUp,
  context: ReactionContext,
): Promise<void> {
  const command = commandOf(items);
  if (items.length > 1 && Buffer.byteLength(JSON.stringify(command)) > limits.commandBytes / 2) {
    const half = items.length >> 1;
    await sendOutbox(items.slice(0, half), commandOf, context);
    return sendOutbox(items.slice(half), commandOf, context);
  }
  resultOf(await context.send(command));
}
