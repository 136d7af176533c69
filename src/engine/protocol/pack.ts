import { limits } from "../base/limits.js";

/** The largest payload of a NATS message. The rest of the size limit is reserved for headers. */
export const maxPayloadBytes = limits.messageBytes - 4096;

/**
 * Counts how many items, beginning at `start`, fit in one message. The first item is always counted, whatever its
 * size.
 */
export function countThatFit(items: readonly { readonly bytes: number }[], start = 0): number {
  let bytes = 0;
  let count = 0;
  for (; count < limits.batchCommands; count++) {
    const item = items[start + count];
    if (item === undefined) break;
    bytes += item.bytes + 1;
    if (bytes > maxPayloadBytes && count > 0) break;
  }
  return count;
}

/** Joins items that are already encoded as JSON into one JSON array. */
export function toJsonArray(items: readonly { readonly json: string }[]): string {
  return `[${items.map(({ json }) => json).join(",")}]`;
}
