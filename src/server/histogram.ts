/** The observations that have one set of labels. */
export class Series {
  /** One count for each bound, and a last one for the values above them all. */
  readonly counts: number[];
  sum = 0;

  constructor(private readonly bounds: readonly number[]) {
    this.counts = new Array(bounds.length + 1).fill(0);
  }

  observe(value: number): void {
    const { bounds, counts } = this;
    let bucket = 0;
    while (value > (bounds[bucket] ?? Number.POSITIVE_INFINITY)) bucket++;
    counts[bucket] = (counts[bucket] ?? 0) + 1;
    this.sum += value;
  }
}

/**
 * A Prometheus histogram whose caller keeps each `Series`. The library's histogram validates and hashes the labels for
 * every observation, which is too slow to do for each command.
 */
export class Histogram {
  private readonly series = new Map<string, Series>();

  constructor(
    private readonly name: string,
    private readonly help: string,
    private readonly bounds: readonly number[],
  ) {}

  /** The values are names of actors, groups and regions, so they need no escaping. */
  seriesOf(labels: Readonly<Record<string, string>>): Series {
    const text = Object.entries(labels)
      .map(([label, value]) => `${label}="${value}"`)
      .join();
    const series = this.series.get(text) ?? new Series(this.bounds);
    this.series.set(text, series);
    return series;
  }

  /** Returns the histogram in Prometheus's text format. */
  render(): string {
    const { name } = this;
    const lines = [`# HELP ${name} ${this.help}`, `# TYPE ${name} histogram`];
    for (const [labels, { counts, sum }] of this.series) {
      let total = 0;
      for (const [bucket, count] of counts.entries()) {
        total += count;
        lines.push(`${name}_bucket{le="${this.bounds[bucket] ?? "+Inf"}",${labels}} ${total}`);
      }
      lines.push(`${name}_sum{${labels}} ${sum}`, `${name}_count{${labels}} ${total}`);
    }
    return `${lines.join("\n")}\n`;
  }
}
