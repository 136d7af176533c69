import { hash } from "node:crypto";

/** A seeded random generator. Each fork has an independent sequence, so the timing of one cannot affect another. */
export class SeededRandom {
  private draws = 0;

  constructor(private readonly seed: string) {}

  fork(name: string | number): SeededRandom {
    return new SeededRandom(`${this.seed}/${name}`);
  }

  /** Returns a number from 0 up to, but not including, `end`. */
  below(end: number): number {
    return (hash("sha256", `${this.seed} ${this.draws++}`, "buffer").readUInt32BE() / 2 ** 32) * end;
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
