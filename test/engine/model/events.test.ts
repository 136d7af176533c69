import { expect, test } from "vitest";
import { Registry } from "../../../src/engine/model/registry.js";
import { evolve } from "../../../src/engine/state/evolve.js";
import { Store } from "../../../src/engine/state/store.js";
import { Scenario } from "../../../src/testing/given.js";
import { book, bookEvents } from "../../support/library.js";

const { vocabulary } = bookEvents;

test("an event is stored with its current version", () => {
  const scenario = new Scenario();
  scenario.of(book).when("add", { barcode: "B1" });
  expect(scenario.entries[0].events).toEqual([
    { type: "Added", v: 3, data: { barcode: "B1", shelf: "new" } },
  ]);
});

test.each([
  [1, { code: 7 }],
  [2, { barcode: "B7" }],
  [3, { barcode: "B7", shelf: "unsorted" }],
])("version %i replays to the same state", (v, data) => {
  const store = new Store();
  evolve(
    store,
    new Registry([book]),
    { tenant: "t", actor: "book", key: "k" },
    [{ type: "Added", v, data }],
    0,
  );
  expect(store.find(book, "t", "").get("k", 0)).toEqual({
    status: "shelved",
    barcode: "B7",
    shelf: "unsorted",
  });
});

test.each([
  ["Added", 4],
  ["Added", 0],
  ["Added", undefined],
  ["Burnt", 1],
  ["constructor", 1],
])("%s of version %s is an error, never skipped", (type, v) => {
  expect(() => vocabulary.upcast(type, v, {})).toThrow(expect.objectContaining({ code: "unknown_event" }));
});
