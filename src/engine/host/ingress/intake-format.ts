import { z } from "zod";
import { hasCode } from "../../base/errors.js";
import type { IntakeCursor, QueueCursor } from "../../log/commit.js";
import { format, parseStored } from "../../log/format.js";
import { isAfter } from "../../log/log-writer.js";
import { packed } from "../../protocol/pack.js";

/** What a forwarder puts in a partition's queue: commands from the intake, each with its place there. */
const forwardedSchema = z.object({
  format: z.literal(format),
  stream: z.string(),
  /** Hosts of the first release routed by the latest plan that they knew, and did not set this. */
  byDefaultPlan: z.boolean().optional(),
  items: z.array(z.object({ seq: z.int(), index: z.int(), caller: z.string(), command: z.unknown() })),
});

type Forwarded = z.infer<typeof forwardedSchema>;
export type ForwardedItem = Forwarded["items"][number];

export function encodeForwarded(stream: string, items: readonly { readonly json: string }[]): string {
  return `{"format":${format},"stream":${JSON.stringify(stream)},"byDefaultPlan":true,"items":${packed(items)}}`;
}

/** Junk is passed over. What a later release forwarded throws, and so waits for a host that can read it. */
export function decodeForwarded(data: Buffer): Forwarded | undefined {
  try {
    return parseStored(forwardedSchema, data, "a forwarded command");
  } catch (error) {
    if (hasCode(error, "newer_format")) throw error;
    return undefined;
  }
}

/** The ID of a queued command that brought none. It is the same however often the message is read. */
export function idInStream(stream: string, seq: number, index: number): string {
  return `${stream.slice(0, 8)}-${seq}-${index}`;
}

/** Where a forwarded command stood in the intake, and how its forwarder chose the partition. */
export interface IntakePlace extends QueueCursor {
  readonly byDefaultPlan: boolean;
}

/** A partition's intake cursor once it has consumed the command at `place`. */
export function advanceIntake(
  cursor: IntakeCursor | undefined,
  place: IntakePlace,
): IntakeCursor | undefined {
  if (!isAfter(place, cursor)) return cursor;
  const { byDefaultPlan, ...next } = place;
  if (!byDefaultPlan) return next;
  const defaultPlanAfter = cursor?.stream === place.stream ? (cursor.defaultPlanAfter ?? cursor.seq) : 0;
  return { ...next, defaultPlanAfter };
}

/**
 * Whether every copy of this command, and of those up to the cursor, was routed by the default plan. If not,
 * the cursor may have moved past the command while a forwarder was sending it to another partition.
 */
export function wasRoutedAlike(place: IntakePlace, cursor: IntakeCursor | undefined): boolean {
  return place.byDefaultPlan && cursor?.defaultPlanAfter !== undefined && place.seq > cursor.defaultPlanAfter;
}
