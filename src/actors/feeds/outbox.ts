import { limits } from "../../engine/base/limits.js";
import { type Refused, refuse, resultOf } from "../../engine/model/decision.js";
import type { FollowUp, LogOrder, ReactionContext } from "../../engine/model/reaction.js";

// A relay is a reaction that carries events to an actor in another partition, exactly once.
// A reaction runs at least once, and command IDs are forgotten. So a relay numbers what it sends by its place
// in the log, and the receiver keeps the last number of each source: one entry, however many events there are.

/** The items that come after the last one that the receiver has had. */
export function undelivered<Item extends { readonly order: LogOrder }>(
  items: readonly Item[],
  lastReceived: LogOrder | undefined,
): Item[] {
  return items.filter(({ order }) => lastReceived === undefined || isLater(order, lastReceived));
}

export function isLater(a: LogOrder, b: LogOrder): boolean {
  return (a[0] - b[0] || a[1] - b[1] || a[2] - b[2]) > 0;
}

/** Whoever could relay could forge an event, or silence the real ones with a number far ahead. */
export function refuseUnlessReaction(caller: string): Refused | undefined {
  return caller.startsWith("_reaction-") ? undefined : refuse("forbidden", "only the hosts relay events");
}

/** Sends the items in as few commands as hold them, each after the one before has been accepted. */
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
