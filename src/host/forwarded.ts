import { z } from "zod";

/** What a forwarder puts in a partition's queue: commands from the intake, each with its place there. */
export const forwardedSchema = z.object({
  stream: z.string(),
  items: z.array(z.object({ seq: z.int(), index: z.int(), caller: z.string(), command: z.unknown() })),
});

export type ForwardedItem = z.infer<typeof forwardedSchema>["items"][number];

/** The ID of a queued command that brought none. It is the same however often the message is read. */
export function idInStream(stream: string, seq: number, index: number): string {
  return `${stream.slice(0, 8)}-${seq}-${index}`;
}
