import type { Call } from "./history.js";

/** A call and its linearisation point, which the log determines. Reads of the same value share a point. */
export interface LinearizedCall {
  readonly call: Call;
  readonly point: number;
}

/**
 * Finds two calls that break linearisability: one ended before the other was sent, but has the later point. No search
 * is needed, because every write is unique and the log orders the writes. A call with no reply may take effect at any
 * time after it was sent.
 */
export function firstInversion(
  linearized: readonly LinearizedCall[],
): { earlier: LinearizedCall; later: LinearizedCall } | undefined {
  const endOf = ({ call }: LinearizedCall) => (call.reply ? call.endedAt : Number.MAX_VALUE);
  const byEnd = linearized.toSorted((a, b) => endOf(a) - endOf(b));
  let furthest: LinearizedCall | undefined;
  let ended = 0;
  for (const later of linearized.toSorted((a, b) => a.call.sentAt - b.call.sentAt)) {
    for (; ended < byEnd.length && endOf(byEnd[ended]) < later.call.sentAt; ended++) {
      if (furthest === undefined || byEnd[ended].point > furthest.point) furthest = byEnd[ended];
    }
    if (furthest !== undefined && furthest.point > later.point) return { earlier: furthest, later };
  }
  return undefined;
}
