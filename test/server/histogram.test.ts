import { Histogram as LibraryHistogram, Registry } from "prom-client";
import { expect, test } from "vitest";
import { Histogram } from "../../src/server/histogram.js";

test("a histogram has the same text as the library's", async () => {
  const [name, help, buckets] = ["latchlog_test", "What it measures", [0.0025, 1, 1e6]];
  const registry = new Registry();
  const library = new LibraryHistogram({
    name,
    help,
    buckets,
    labelNames: ["actor", "region"],
    registers: [registry],
  });
  const ours = new Histogram(name, help, buckets);
  for (const [index, value] of [0, 0.0025, 0.003, 1, 1, 7, 1e6, 1e7, 0.5].entries()) {
    const labels = { actor: "session", region: index % 2 ? "enam" : "weur" };
    library.observe(labels, value);
    ours.seriesOf(labels).observe(value);
  }
  expect(ours.render()).toBe(await registry.metrics());
});
