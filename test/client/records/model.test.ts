import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { Connection } from "../../../src/engine/protocol/connection.js";
import { defineFamily } from "../../../src/index.js";
import { hostClock, oneRegion, range } from "../../engine/host/fixtures.js";
import { deploymentOn } from "../../support/deployment.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";
import { compareKeys } from "../../support/samples/records.js";

// The clock moves in steps of 2,000 s and lifetimes are odd thousands, so real time never decides an expiry.
const stepSeconds = 2000;
const families = [
  defineFamily({ name: "kept" }),
  defineFamily({ name: "kept_briefly", ttlSeconds: 3000 }),
  defineFamily({ name: "kept_secret", secret: true }),
];

/** A reference model of the store: for each family, an array sorted by key. */
class Model {
  rows = families.map(() => []);
  revision = 0;
  seconds = 0;

  /** Returns the reply that the store should give. Changes nothing if a condition fails. */
  apply(ops) {
    const rows = this.rows.map((each) => [...each]);
    let deleted = 0;
    for (const [index, { op, family, key, value, terms }] of ops.entries()) {
      const held = rows[family].find((row) => compareKeys(row.key, key) === 0);
      const { ifAbsent, ifPresent, ifRevision, ttlSeconds = families[family].ttlSeconds, keepExpiry } = terms;
      if ((ifAbsent && held) || (ifPresent && !held) || (ifRevision && ifRevision !== held?.revision)) {
        return { conflictAt: index };
      }
      if (op === "check") continue;
      rows[family] = rows[family].filter((row) => row !== held);
      if (op === "delete" && held) deleted++;
      if (op === "delete") continue;
      const until = keepExpiry && held ? held.until : this.seconds + (ttlSeconds ?? Infinity);
      rows[family].push({ key, value, revision: this.revision + 1, until });
      rows[family].sort((a, b) => compareKeys(a.key, b.key));
    }
    this.rows = rows;
    if (ops.some(({ op }) => op === "put")) this.revision++;
    return { revision: this.revision, deleted };
  }

  /** Advances the clock by one step, and returns the number of records that expired. */
  advance(): number {
    const before = this.rows.flat().length;
    this.seconds += stepSeconds;
    this.rows = this.rows.map((rows) => rows.filter(({ until }) => until > this.seconds));
    return before - this.rows.flat().length;
  }

  scan(family: number, { prefix = [], startsWith, after, reverse, limit = 100 } = {}) {
    const begins = (element) =>
      typeof element === typeof startsWith &&
      Buffer.from(element).toString("hex").startsWith(Buffer.from(startsWith).toString("hex"));
    const found = (reverse ? this.rows[family].toReversed() : this.rows[family])
      .filter(({ key }) => compareKeys(key.slice(0, prefix.length), prefix) === 0)
      .filter(({ key }) => startsWith === undefined || begins(key[prefix.length]))
      .filter(({ key }) => after === undefined || compareKeys(key, after) === (reverse ? -1 : 1))
      .map(publicView);
    return { all: found, items: found.slice(0, limit), next: found[limit] && found[limit - 1].key };
  }
}

const publicView = ({ key, value, revision }) => ({ key, value, revision });
const serialise = (all) =>
  JSON.stringify(all, (_, value) => (typeof value === "bigint" ? `${value}n` : value));

// Use few values, so that keys often collide and share prefixes.
const texts = ["a", "a ", "ab", "", "\uffff", "\u{10000}"];
const bytes = [Buffer.of(), Buffer.of(0), Buffer.of(0, 255)];
const element = fc.oneof(fc.constantFrom("a", 2), fc.constantFrom(...texts, ...bytes, -1.5, 10));
const key = fc.array(element, { minLength: 1, maxLength: 2 });
const family = fc.nat(families.length - 1);
const rarely = (arbitrary) => fc.oneof({ arbitrary: fc.constant(undefined), weight: 3 }, arbitrary);
const condition = fc.constantFrom("ifAbsent", "ifAbsent", "ifPresent", "current", "outdated");
const op = fc.record({
  op: fc.constantFrom("put", "put", "put", "put", "delete", "check"),
  family,
  key,
  value: fc.oneof(fc.jsonValue({ maxDepth: 1 }), fc.bigInt(), fc.date({ noInvalidDate: true })),
  condition: rarely(condition),
  life: rarely(fc.constantFrom({ ttlSeconds: 1000 }, { ttlSeconds: 5000 }, { keepExpiry: true })),
  // Selects an existing record, if there is one.
  existingIndex: fc.option(fc.nat(), { freq: 2, nil: undefined }),
});
const scan = fc.record({
  prefix: fc.array(element, { maxLength: 1 }),
  startsWith: rarely(fc.constantFrom(...texts, ...bytes)),
  after: rarely(key),
  reverse: fc.boolean(),
  limit: fc.integer({ min: 1, max: 4 }),
});
const weighted = (weight: number, kind: string, fields = {}) => ({
  weight,
  arbitrary: fc.record({ kind: fc.constant(kind), ...fields }),
});
const step = fc.oneof(
  weighted(16, "write", {
    batches: fc.array(fc.array(op, { maxLength: 5 }), { minLength: 1, maxLength: 4 }),
  }),
  weighted(16, "scan", { family, scan }),
  weighted(6, "get", { family, key }),
  weighted(4, "advance"),
  weighted(1, "restart"),
);

/** Resolves an op's key and conditions against the model's state before the batch. */
function resolveOp({ op, family, value, condition, life, existingIndex, key: drawn }, model: Model) {
  const rows = model.rows[family];
  const key = rows[existingIndex % rows.length]?.key ?? drawn;
  const revision = rows.find((row) => compareKeys(row.key, key) === 0)?.revision ?? 1;
  const terms = {
    ifAbsent: op === "delete" ? {} : { ifAbsent: true },
    ifPresent: { ifPresent: true },
    current: { ifRevision: revision },
    outdated: { ifRevision: Math.max(1, revision - 1) },
  }[condition ?? (op === "check" ? "current" : "")];
  return { op, family, key, value, terms: { ...terms, ...(op === "put" && life) } };
}

test("random batches, scans, expiries and restarts match a sorted map, and followers see only whole batches", async () => {
  const clock = hostClock();
  let aheadMs = 0;
  const clientClock = vi.spyOn(Connection.prototype, "now").mockImplementation(() => Date.now() + aheadMs);
  cleanUp(() => clientClock.mockRestore());
  const deployment = deploymentOn((await startTestNats()).url, {
    families,
    layout: oneRegion,
    snapshotAfterBytes: 8192,
  });
  let host = await deployment.host();
  const latch = await deployment.client();
  const tally = {
    runs: 0,
    accepted: 0,
    conflicts: 0,
    expired: 0,
    restarts: 0,
    partialPages: 0,
    observations: 0,
  };

  async function run(steps): Promise<void> {
    const store = latch.records({ tenant: `t${tally.runs++}`, encryptionKey: Buffer.alloc(32, 7) });
    const follower = await store.follow(families, { maxStalenessMs: 60_000 });
    const model = new Model();
    const modelled = () => serialise(families.map((_, index) => model.scan(index).all));
    const followed = () => serialise(families.map((each) => Array.from(follower.all(each), publicView)));

    const actions = {
      /** Sent together, so that batches share commits. The queued lane keeps their order. */
      async write({ batches }) {
        const [boundaries, observations] = [[modelled()], []];
        const watch = follower.changes.subscribe(() => observations.push(followed()));
        const expected = [];
        const outcomes = batches.map((drawn) => {
          const ops = drawn.map((each) => resolveOp(each, model));
          expected.push(model.apply(ops));
          boundaries.push(modelled());
          const batch = store.batch();
          for (const { op, family, key, value, terms } of ops) {
            batch[op](families[family], key, ...(op === "put" ? [value, terms] : [terms]));
          }
          return batch.commit().then(
            ({ revision, deleted }) => ({ revision, deleted }),
            (error) => (error.code === "conflict" ? { conflictAt: error.details.op } : error),
          );
        });
        expect(await Promise.all(outcomes)).toEqual(expected);
        await follower.catchUp();
        watch.unsubscribe();
        for (const observation of observations) expect(boundaries).toContain(observation);
        tally.observations += observations.length;
        for (const outcome of expected) tally["conflictAt" in outcome ? "conflicts" : "accepted"]++;
      },
      async scan({ family, scan }) {
        const { all, ...page } = model.scan(family, scan);
        for (const reads of [store, follower]) {
          const { items, next } = await reads.scan(families[family], scan);
          expect({ items: items.map(publicView), next }).toEqual(page);
          const walked = [];
          for await (const record of reads.all(families[family], scan)) walked.push(publicView(record));
          expect(walked).toEqual(all);
        }
        if (page.next) tally.partialPages++;
      },
      async get({ family, key }) {
        const row = model.rows[family].find((each) => compareKeys(each.key, key) === 0);
        for (const reads of [store, follower]) {
          const found = await reads.find(families[family], key);
          expect(found && publicView(found)).toEqual(row && publicView(row));
          expect(await reads.exists(families[family], key)).toBe(row !== undefined);
        }
      },
      advance() {
        clock.advance(stepSeconds * 1000);
        aheadMs += stepSeconds * 1000;
        tally.expired += model.advance();
      },
      async restart() {
        await host.stop();
        host = await deployment.host();
        await follower.rebuild({ fromLog: tally.restarts++ % 2 === 1 });
      },
    };

    try {
      for (const each of steps) {
        await actions[each.kind](each);
        const pages = await Promise.all(families.map((each) => store.scan(each, { limit: 1000 })));
        expect(serialise(pages.map(({ items }) => items.map(publicView)))).toBe(modelled());
        expect(followed()).toBe(modelled());
      }
    } finally {
      await follower.close();
    }
  }

  const property = fc.asyncProperty(fc.array(step, { minLength: 30, maxLength: 70, size: "max" }), run);
  await fc.assert(property, { seed: 8, numRuns: 10, endOnFailure: true });
  for (const [what, count] of Object.entries(tally)) expect(count, what).toBeGreaterThanOrEqual(8);
  expect((await deployment.commitsOf("records")).at(-1).marks.snapshot).toBeDefined();
});

test("a follower never shows part of a large batch, even during a rebuild", async () => {
  const [left, right] = families;
  const deployment = deploymentOn((await startTestNats()).url, {
    families,
    layout: oneRegion,
    snapshotAfterBytes: 1,
  });
  await deployment.host();
  const store = (await deployment.client()).records();
  const follower = await store.follow([left, right]);
  const seen = new Set<string>();
  let writing = true;
  const look = (): void => {
    const values = [left, right].flatMap((each) => Array.from(follower.all(each), ({ value }) => value));
    seen.add(`${values.length} of ${new Set(values).size}`);
    if (writing) setImmediate(look);
  };
  look();
  try {
    for (const iteration of range(12)) {
      const batch = store.batch();
      for (const key of range(200)) batch.put(left, key, iteration).put(right, key, iteration);
      await Promise.all([batch.commit(), iteration % 4 === 3 && follower.rebuild()]);
    }
    await follower.catchUp();
  } finally {
    writing = false;
    await new Promise(setImmediate);
  }
  expect([...seen]).toEqual(["0 of 0", "400 of 1"]);
});
