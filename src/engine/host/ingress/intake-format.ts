import { z } from "zod";
import { hasCode } from "../../base/errors.js";
import type { QueueCursor } from "../../log/commit.js";
import { format, parseStored } from "../../log/format.js";
import { toJsonArray } from "../../protocol/pack.js";

/** The message that the intake router puts in a partition's queue. Each command comes with its place in the intake. */
const forwardedSchema = z.object({
  format: z.literal(format),
  stream: z.string(),
  /** Hosts of the first release do not set this. They routed by the latest shard plan that they knew. */
  byDefaultPlan: z.boolean().optional(),
  items: z.array(z.object({ seq: z.int(), index: z.int(), caller: z.string(), command: z.unknown() })),
});

type Forwarded = z.infer<typeof forwardedSchema>;
export type ForwardedItem = Forwarded["items"][number];

export function encodeForwarded(stream: string, items: readonly { readonly json: string }[]): string {
  return `{"format":${format},"stream":${JSON.stringify(stream)},"byDefaultPlan":true,"items":${toJsonArray(items)}}`;
}

/**
 * Returns undefined for a malformed message. A message from a later release throws, so that it waits for a host
 * that can read it.
 */
export function decodeForwarded(data: Buffer): Forwarded | undefined {
  try {
    return parseStored(forwardedSchema, data, "a forwarded command");
  } catch (error) {
    if (hasCode(error, "newer_format")) throw error;
    return undefined;
  }
}

/** The ID for a queued command that has none. It is the same each time that the message is read. */
export function idInStream(stream: string, seq: number, index: number): string {
  return `${stream.slice(0, 8)}-${seq}-${index}`;
}

/** A forwarded command's place in the intake, and how the intake router chose its partition. */
export interface IntakePlace extends QueueCursor {
  readonly byDefaultPlan: boolean;
}
