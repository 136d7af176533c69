import { limits } from "../base/limits.js";

/** What is left of a NATS message once its headers have had room. */
export const payloadBytes = limits.messageBytes - 4096;

/** How many items, from `start`, go in the next message. A command is never split. */
export function countThatFit(items: readonly { readonly bytes: number }[], start = 0): number {
  let bytes = 0;
  let count = 0;
  for (; count < limits.batchCommands; count++) {
    const item = items[start + count];
    if (item === undefined) break;
    bytes += item.bytes + 1;
    if (bytes > payloadBytes && count > 0) break;
  }
  return count;
}

export function packed(items: readonly { readonly json: string }[]): string {
  return `[${items.map(({ json }) => json).join(",")}]`;
}
