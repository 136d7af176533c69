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

/** The order of one round, so that nobody always goes first. */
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
