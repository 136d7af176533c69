import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Registry } from "../../../src/engine/model/registry.js";
import { evolve } from "../../../src/engine/state/evolve.js";
import { dueTimer, Store } from "../../../src/engine/state/store.js";
import { Scenario, startTime } from "../../../src/testing/given.js";
import { book, dayMs, hold, tally, visit } from "../../support/library.js";

const row = (key, value, expiresAt) => ({ key, value, expiresAt });

describe("expiry", () => {
  test("a key is absent from the moment it expires, and its unique value is released", async () => {
    const scenario = new Scenario({ now: 1 });
    const place = () => scenario.of(hold).whenAsync("place", { reader: "ann" });
    const first = (await place()).after(dayMs - 1).thenState({ status: "placed" });
    (await place()).thenRefused("conflict");
    first.after(1).when("get").thenRefused("not_found");
    expect(scenario.snapshot().tables[0].rows, "not yet swept").toHaveLength(1);
    (await place()).thenAccepted();
  });

  test("a sweep frees rows in bounded steps, and then their table", () => {
    const store = new Store();
    const table = store.open(visit, "t", "1:0");
    for (let i = 0; i < 5; i++) store.put(table, `k${i}`, row(`k${i}`, i, 1000));
    expect([store.sweep(999, 3), store.size]).toEqual([false, 5]);
    expect([store.sweep(1000, 3), store.size]).toEqual([true, 2]);
    expect([store.sweep(1000, 3), store.size]).toEqual([false, 0]);
    expect(store.snapshot()).toEqual([]);
  });

  test("a row that was renewed is not swept at its old time", () => {
    const store = new Store();
    const table = store.open(visit, "t", "1:0");
    store.put(table, "k", row("k", 1, 1000));
    store.put(table, "k", row("k", 2, 5000));
    store.sweep(4000, 10);
    expect(table.get("k", 4000)).toBe(2);
  });
});

describe("timers", () => {
  test("a timer fires once, at its due time, unless a state change has cancelled it", () => {
    const scenario = new Scenario({ actors: [tally] });
    const lend = (key, days) => scenario.of(book, key).when("add", { barcode: key }).when("lend", { days });
    const [late, early] = [lend("late", 3), lend("early", 1)];
    lend("returned", 2).when("return");
    early.after(dayMs - 1).thenState({ status: "lent" });
    late.after(9 * dayMs).thenState({ status: "overdue" });
    const fired = scenario.entries.filter(({ command }) => command === "miss");
    expect(fired.map(({ key, time }) => [key, (time - startTime) / dayMs])).toEqual([
      ["early", 1],
      ["late", 3],
    ]);
  });

  test("a timer that has fired is re-armed only if it changes, even if its due time stays the same", () => {
    const store = new Store();
    const table = store.open({ ...visit, timer: (command) => ({ at: 5, command }) }, "t", "");
    const dueAfter = (command) => {
      store.put(table, "k", row("k", command));
      return store.timers.takeDue(5, 10).length;
    };
    expect(["warn", "warn", "close"].map(dueAfter)).toEqual([1, 0, 1]);
    expect([dueTimer(table, "k", 4), dueTimer(table, "k", 5)]).toEqual([
      undefined,
      { at: 5, command: "close" },
    ]);
  });
});

test("a snapshot does not change with the store, and a restore discards only voidOnRestore actors", () => {
  const store = new Store();
  store.put(store.open(hold, "t", "1:0"), "h", row("h", { pin: "1" }, 1000));
  store.put(store.open(visit, "t", "1:0"), "v", row("v", 1));
  const before = store.snapshot();
  store.voidOneTimeValues();
  expect(before.map(({ rows }) => rows.length)).toEqual([1, 1]);
  expect(store.snapshot().map(({ actor }) => actor.name)).toEqual(["visit"]);
  expect(store.size).toBe(1);
});

test("replay reproduces the live state, and neither keeps an empty table", () => {
  const name = fc.constantFrom("a", "b", "__proto__");
  const step = fc.record({ tenant: fc.constantFrom("t", "u"), key: name, other: name, pick: fc.nat(8) });
  const contents = (tables) =>
    new Map(
      tables.map(({ actor, tenant, shard, rows }) => [`${actor.name} ${tenant} ${shard}`, new Set(rows)]),
    );

  const property = fc.property(fc.array(step, { maxLength: 60, size: "max" }), (steps) => {
    const scenario = new Scenario({ actors: [tally] });
    for (const { tenant, key, other, pick } of steps) {
      const [spec, visits] = [scenario.of(book, { tenant, key }), scenario.of(visit, { tenant })];
      const ifShelved = (...call) => spec.state?.status === "shelved" && spec.when(...call);
      [
        () => spec.when("add", { barcode: other }),
        () => ifShelved("edit", { barcode: other }),
        () => ifShelved("edit", { shelf: other }),
        () => ifShelved("discard"),
        () => spec.when("lend", { days: 1 }),
        () => spec.state?.status !== "shelved" && spec.when("return"),
        () => visits.when("enter", { reader: key }),
        () => visits.when("leave", { reader: key }),
        () => scenario.after(dayMs / 2),
      ][pick]();
    }
    const [store, registry] = [new Store(), new Registry([book, tally, visit])];
    for (const entry of scenario.entries) evolve(store, registry, entry, entry.events, entry.time);
    store.sweep(scenario.now, Infinity);
    expect(contents(store.snapshot())).toEqual(contents(scenario.snapshot().tables));
    expect(store.snapshot().filter(({ rows }) => rows.length === 0)).toEqual([]);
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});
