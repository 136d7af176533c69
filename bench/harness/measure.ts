import { setTimeout as delay } from "node:timers/promises";

const waitTimeoutMs = 300_000;

export interface Sample {
  count: number;
  perSecond: number;
  p50Ms: number;
  p99Ms: number;
}

/** Each of `inFlight` callers starts its next operation when its last is answered. The last ones are awaited and counted. */
export async function closedLoop(
  operation: () => Promise<unknown>,
  inFlight: number,
  seconds: number,
): Promise<Sample> {
  const latenciesMs: number[] = [];
  const startedMs = performance.now();
  const endMs = startedMs + seconds * 1000;
  const caller = async (): Promise<void> => {
    for (let sentMs = performance.now(); sentMs < endMs; ) {
      await operation();
      const answeredMs = performance.now();
      latenciesMs.push(answeredMs - sentMs);
      sentMs = answeredMs;
    }
  };
  await Promise.all(Array.from({ length: inFlight }, caller));
  const count = latenciesMs.length;
  const perSecond = (count * 1000) / (performance.now() - startedMs);
  return { count, perSecond, p50Ms: median(latenciesMs), p99Ms: quantile(latenciesMs, 0.99) };
}

/** Runs `operation` once for each index below `count`, `inFlight` at a time. */
export async function forEachIndex(
  count: number,
  inFlight: number,
  operation: (index: number) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  const caller = async (): Promise<void> => {
    while (next < count) await operation(next++);
  };
  await Promise.all(Array.from({ length: inFlight }, caller));
}

/** Calls `send` with the number of operations now due, whether or not earlier ones have been answered. */
export async function openLoop(
  perSecond: number,
  isOver: () => boolean,
  send: (count: number) => void,
): Promise<void> {
  const startedMs = performance.now();
  for (let sent = 0; !isOver(); await delay(1)) {
    const due = Math.floor(((performance.now() - startedMs) * perSecond) / 1000) - sent;
    send(due);
    sent += due;
  }
}

export async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  const startedMs = performance.now();
  await work();
  return (performance.now() - startedMs) / 1000;
}

export async function waitUntil(
  what: string,
  condition: () => Promise<boolean>,
  everyMs = 10,
): Promise<void> {
  const giveUpAtMs = performance.now() + waitTimeoutMs;
  while (!(await condition())) {
    if (performance.now() > giveUpAtMs)
      throw new Error(`Timed out after ${waitTimeoutMs} ms waiting for ${what}.`);
    await delay(everyMs);
  }
}

/** Interpolates between the two nearest ranks. */
export function quantile(values: readonly number[], fraction: number): number {
  const sorted = Float64Array.from(values).sort();
  const rank = (sorted.length - 1) * fraction;
  const below = sorted[Math.floor(rank)];
  const above = sorted[Math.ceil(rank)];
  if (below === undefined || above === undefined) throw new Error("Nothing was measured.");
  return below + (above - below) * (rank % 1);
}

export function median(values: readonly number[]): number {
  return quantile(values, 0.5);
}

/** The median of each figure over the rounds. */
export function medians(rounds: readonly Record<string, number>[]): Record<string, number> {
  const medianOf = (name: string): number => median(rounds.flatMap((round) => round[name] ?? []));
  return Object.fromEntries(Object.keys(rounds[0] ?? {}).map((name) => [name, medianOf(name)]));
}

/** Returns the items in the order for one round, so that each takes its turn at going first. */
export function rotate<T>(items: readonly T[], round: number): T[] {
  const first = round % items.length;
  return [...items.slice(first), ...items.slice(0, first)];
}

/** Whole numbers below `bound`, the same for the same non-zero seed (xorshift32). */
export function seededIndexes(seed: number, bound: number): () => number {
  let state = seed;
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) % bound;
  };
}
