import { AssertionError } from "node:assert";
import { expect, test } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../src/engine/model/actor.js";
import { command } from "../../src/engine/model/command.js";
import { accept } from "../../src/engine/model/decision.js";
import { defineEvents } from "../../src/engine/model/events.js";
import { defineProjection } from "../../src/engine/model/projection.js";
import { given, Scenario, startTime } from "../../src/testing/given.js";
import { book, bookEvents, dayMs, hold, library, visit, visitEvents } from "../support/library.js";

const { Added, Edited, Returned } = bookEvents;
const added = Added({ barcode: "B1", shelf: "a" });
const edited = () => given(book, added).when("edit", { shelf: "b" });

test.each([
  ["a refusal that did not come", () => edited().thenRefused("out")],
  ["another refusal", () => given(book).when("get").thenRefused("out")],
  ["another message", () => given(book).when("get").thenRefused("not_found", /shelf/)],
  ["an acceptance that did not come", () => given(book).when("get").thenAccepted()],
  ["another result", () => edited().when("get").thenAccepted({ shelf: "a" })],
  ["no events", () => edited().thenEvents()],
  ["other events", () => edited().thenEvents(Edited({ shelf: "c" }))],
  ["another state", () => edited().thenState({ shelf: "a" })],
  ["a field that is not unset", () => edited().thenState({ shelf: undefined })],
  ["absence", () => edited().thenState(undefined)],
  ["presence", () => given(book).thenState({})],
])("expecting %s fails", (_, story) => {
  expect(story).toThrow(AssertionError);
});

test("an impossible history or call order throws", () => {
  expect(() => given(book, Returned({}))).toThrow(/no Returned in state "absent"/);
  expect(() => given(book, Added({ barcode: 1 }))).toThrow(/Added.barcode/);
  expect(() => given(book).thenAccepted()).toThrow(/call when/);
  expect(() => given(book).after(-1)).toThrow(/moves forward/);
});

test("bad data and internal commands are refused, as they are for a caller", () => {
  given(book, added)
    .when("lend", { days: "1" })
    .thenRefused("invalid_input", /data.days/);
  given(book, added).when("miss").thenRefused("unknown_command");
});

test("a per-shard actor's history goes to the shard of its first command", () => {
  given(visit, visitEvents.Entered({ reader: "ann", until: startTime + dayMs }))
    .when("enter", { reader: "ann" })
    .thenRefused("inside")
    .after(dayMs)
    .when("enter", { reader: "ann" })
    .thenAccepted();
});

test("using when with an asynchronous prepare step throws an error that names whenAsync", () => {
  expect(() => given(hold).when("place", { reader: "ann" })).toThrow(/await whenAsync/);
});

const { Struck, ...clockEvents } = defineEvents("clock", { Struck: z.object({ next: z.int() }) });
const clock = (prepare, toState = (data) => data) =>
  defineActor({
    events: clockEvents,
    group: library,
    per: "key",
    lifecycle: createMachine({
      initial: "absent",
      states: { absent: { on: { Struck: "going" } }, going: { on: { Struck: "going" } } },
    }),
    create: { Struck: toState },
    evolve: { Struck: (_, data) => data },
    timer: ({ next }) => ({ at: next, command: "strike" }),
    commands: {
      strike: command({
        input: z.object({}),
        prepare,
        decide: (_, __, { prepared }) => accept(Struck({ next: prepared })),
      }),
    },
  });

test("a timer that reschedules itself keeps firing, with an asynchronous prepare step", async () => {
  const story = given(
    clock(async (_, { state }) => state.next + 10),
    Struck({ next: startTime + 10 }),
  );
  (await story.afterAsync(35)).thenState({ next: startTime + 40 });
});

test("a state that a snapshot could not hold is an error", () => {
  const actor = clock(undefined, ({ next }) => ({ next, seen: new Set() }));
  expect(() => given(actor, Struck({ next: 1 }))).toThrow(/clock's state holds a Set/);
});

test("a projection is folded for one tenant or for all, and needs a seed to start from a snapshot", () => {
  const keys = defineProjection({
    name: "keys",
    initial: () => [],
    folds: (fold) => [
      fold(book, { on: { Added: (all, _, { tenant, key }) => all.push(`${tenant}/${key}`) } }),
    ],
    reads: (all) => ({ all: () => all }),
  });
  const scenario = new Scenario();
  scenario.of(book, "a").given(added);
  scenario.of(book, { key: "b", tenant: "t" }).given(added);
  expect(scenario.project(keys).all()).toEqual(["default/a"]);
  expect(scenario.project(keys, { allTenants: true }).all()).toEqual(["default/a", "t/b"]);
  expect(() => scenario.project(keys, { from: scenario.snapshot() })).toThrow(/no seed for book/);
});
