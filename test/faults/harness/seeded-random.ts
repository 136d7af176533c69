import { hash } from "node:crypto";

/** A seeded random generator. Each fork has an independent sequence, so the timing of one cannot affect another. */
export class SeededRandom {
  /** The state of an sfc32 generator. */
  private readonly state: Uint32Array;

  constructor(private readonly seed: string) {
    const digest = hash("sha256", seed, "buffer");
    this.state = Uint32Array.from([0, 4, 8, 12], (at) => digest.readUInt32BE(at));
  }

  fork(name: string | number): SeededRandom {
    return new SeededRandom(`${this.seed}/${name}`);
  }

  /** Returns a number from 0 up to, but not including, `end`. */
  below(end: number): number {
    const { state } = this;
    const next = (state[0] + state[1] + state[3]++) >>> 0;
    state[0] = state[1] ^ (state[1] >>> 9);
    state[1] = state[2] * 9;
    state[2] = ((state[2] << 21) | (state[2] >>> 11)) + next;
    return (next / 2 ** 32) * end;
  }

  /** Returns a number between `min` and `max`. Each order of magnitude is equally likely. */
  between(min: number, max: number): number {
    return min * (max / min) ** this.below(1);
  }

  bytes(length: number): Buffer {
    const bytes = Buffer.allocUnsafe(length);
    for (let at = 0; at < length; at++) bytes[at] = this.below(256);
    return bytes;
  }

  uuid(): string {
    return this.bytes(16)
      .toString("hex")
      .replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
  }

  chance(probability: number): boolean {
    return this.below(1) < probability;
  }

  pick<T>(items: readonly T[]): T {
    return items[Math.floor(this.below(items.length))];
  }

  shuffled<T>(items: readonly T[]): T[] {
    const ranked = items.map((item) => ({ item, rank: this.below(1) }));
    return ranked.sort((a, b) => a.rank - b.rank).map(({ item }) => item);
  }
}
