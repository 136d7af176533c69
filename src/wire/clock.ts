import type { JetStream } from "../log/jetstream.js";

/** How far NATS's clock is ahead of this one, give or take half of `roundTripMs`. */
export async function measureOffset(js: JetStream): Promise<{ offsetMs: number; roundTripMs: number }> {
  const sentAt = performance.now();
  const time = await js.time();
  const roundTripMs = performance.now() - sentAt;
  return { offsetMs: Math.round(time + roundTripMs / 2 - Date.now()), roundTripMs };
}
