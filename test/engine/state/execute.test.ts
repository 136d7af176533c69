import { describe, expect, test } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import { limits } from "../../../src/engine/base/limits.js";
import { defineActor } from "../../../src/engine/model/actor.js";
import { command } from "../../../src/engine/model/command.js";
import { accept } from "../../../src/engine/model/decision.js";
import { defineEvents, to } from "../../../src/engine/model/events.js";
import { index } from "../../../src/engine/model/rows.js";
import { derivedUuid } from "../../../src/engine/routing/ids.js";
import { given, Scenario } from "../../../src/testing/given.js";
import {
  book,
  bookEvents,
  branches,
  hold,
  holdEvents,
  library,
  tally,
  tallyEvents,
  visit,
  visitEvents,
} from "../../support/library.js";

const { Added, Edited, Lent, Returned } = bookEvents;
const { Counted } = tallyEvents;
const added = Added({ barcode: "B1", shelf: "a" });

function shelf(...keys) {
  const scenario = new Scenario({ actors: [tally] });
  const books = keys.map((key, i) =>
    scenario
      .of(book, key)
      .when("add", { barcode: `B${i}` })
      .thenAccepted(),
  );
  return { scenario, books };
}

test("a command for an unknown key is logged only with auditUnknownKeys, and a read is never logged", () => {
  const { scenario, books } = shelf("a");
  scenario.of(book, "b").when("return").thenRefused("not_found").when("get").thenRefused("not_found");
  scenario.of(book, "b").when("discard").thenRefused("not_found");
  books[0]
    .when("get")
    .thenAccepted({ barcode: "B0" })
    .when("add", { barcode: "B9" })
    .thenRefused("already_exists");
  expect(scenario.entries.map(({ command, error }) => [command, error?.code])).toEqual([
    ["add", undefined],
    ["discard", "not_found"],
    ["add", "already_exists"],
  ]);
});

test("one command changes several actors", () => {
  const { scenario, books } = shelf("a", "b");
  books[0].when("lend", { days: 1 }).thenAccepted({ loan: 1 }).thenState({ status: "lent" });
  books[1].when("lend", { days: 1 }).thenAccepted({ loan: 2 });
  scenario.of(tally).thenState({ loans: 2 });
  scenario.of(tally, { tenant: "other" }).thenState({ loans: 0 });
});

test("a refusal may change state, and a secret result is not stored", async () => {
  const scenario = new Scenario();
  const spec = await scenario.of(hold).whenAsync("place", { reader: "ann" });
  spec.thenAccepted({ pin: "pin-ann" });
  spec.when("collect", { pin: "?" }).thenRefused("wrong_pin").thenState({ fumbles: 1 });
  expect(scenario.entries[0]).not.toHaveProperty("result");
});

test("an undefined event field is dropped before evolve, as it is on replay", () => {
  given(book, added).when("edit", { shelf: "b" }).thenState({ barcode: "B1", shelf: "b" });
});

test.each(["__proto__", "constructor", "a.b c", "*", ">", "🔑", "\ud800"])(
  "%j is a key like any other",
  (key) => {
    const scenario = new Scenario();
    const spec = scenario.of(book, { key, tenant: key }).when("get").thenRefused("not_found");
    spec
      .when("add", { barcode: key, shelf: key })
      .when("neighbours")
      .thenAccepted({ keys: [key] });
    spec.when("discard").thenState(undefined);
  },
);

describe("indexes", () => {
  test("a unique value belongs to one key in a tenant, until that key releases it", () => {
    const { scenario, books } = shelf("a", "b");
    books[1]
      .when("edit", { barcode: "B0" })
      .thenRefused("conflict", /this barcode/)
      .thenEvents();
    books[1].thenState({ barcode: "B1" });
    scenario.of(book, "c").when("add", { barcode: "B1" }).thenRefused("conflict").thenState(undefined);
    scenario.of(book, { tenant: "other" }).when("add", { barcode: "B0" }).thenAccepted();
    books[0].when("discard");
    books[1].when("edit", { barcode: "B0" }).thenAccepted();
  });

  test("two keys swap a unique value in one command", () => {
    const { books } = shelf("a", "b");
    books[0]
      .when("swapBarcodes", { other: "b" })
      .thenEvents(Edited({ barcode: "B1" }), to("b", Edited({ barcode: "B0" })));
    books[1].thenState({ barcode: "B0" });
  });

  test("an index returns keys in sorted order, whatever their insertion order", () => {
    const { books } = shelf("c", "a", "d", "b");
    books[2].when("edit", { shelf: "elsewhere" });
    books[0].when("neighbours").thenAccepted({ keys: ["a", "b", "c"] });
  });
});

describe("a handler with a bug changes nothing", () => {
  const events = defineEvents("gremlin", { Woke: z.object({ mood: z.unknown() }) });
  const { Woke } = events;
  const fail = () => {
    throw new Error("boom");
  };
  const buggyActor = (decide, group = library) =>
    defineActor({
      events,
      group,
      per: "key",
      lifecycle: createMachine({ initial: "absent", states: { absent: { on: { Woke: "up" } }, up: {} } }),
      create: { Woke: ({ mood }) => (mood === "evolve" ? fail() : mood === "void" ? undefined : { mood }) },
      expiresAt: ({ mood }) => (mood === "expiry" ? Number.NaN : undefined),
      timer: ({ mood }) => (mood === "timer" ? fail() : undefined),
      indexes:
        group.placement === "hashed"
          ? {}
          : { mood: index(({ mood }) => (mood === "index" ? fail() : "any")) },
      commands: {
        act: command.upsert({ input: z.object({}), decide: (_state, _input, context) => decide(context) }),
      },
    });
  const late = (event) => () => accept(Counted({}), to("a", Lent({ dueAt: 1 })), to("new", added), event);

  test.each([
    ["it throws", fail, /boom/],
    ["it returns nothing", () => {}, /must return accept/],
    ["it is asynchronous", async () => accept(), /goes in prepare/],
    ["its result is not JSON", () => accept(Counted({})).returning({ at: new Date() }), /holds a Date/],
    ["evolve throws", late(Woke({ mood: "evolve" })), /boom/],
    ["evolve returns nothing", late(Woke({ mood: "void" })), /returned no state/],
    ["an index throws", late(Woke({ mood: "index" })), /boom/],
    ["a timer throws", late(Woke({ mood: "timer" })), /boom/],
    ["an expiry is no time", late(Woke({ mood: "expiry" })), /expiry is NaN/],
    ["an event is not JSON", late(Woke({ mood: new Map() })), /holds a Map/],
    ["an event breaks its schema", late(to("a", Lent({ dueAt: "soon" }))), /Lent.dueAt/],
    ["an event breaks the lifecycle", late(to("new", Returned({}))), /no Returned in state "shelved"/],
    ["an event is for another group", late(holdEvents.Fumbled({})), /in another group/],
    [
      "an index is not listed",
      ({ find }) =>
        find(
          index(() => ""),
          "",
        ),
      /no actor lists/,
    ],
  ])("%s", (_, decide, message) => {
    const scenario = new Scenario({ actors: [tally, hold] });
    const existing = scenario.of(book, "a").when("add", { barcode: "B0", shelf: "a" });
    const before = scenario.snapshot();
    expect(() => scenario.of(buggyActor(decide)).when("act")).toThrow(message);
    expect(scenario.after(1).snapshot()).toEqual(before);
    existing.when("neighbours").thenAccepted({ keys: ["a"] });
  });

  test("a per-shard actor's rows are rolled back", () => {
    const scenario = new Scenario({ actors: [visit] });
    const decide = () => accept(visitEvents.Entered({ reader: "r", until: 9e12 }), Woke({ mood: "evolve" }));
    expect(() => scenario.of(buggyActor(decide, branches)).when("act")).toThrow(/boom/);
    expect(scenario.snapshot().tables).toEqual([]);
  });

  test.each([branches, { name: "loose", placement: "hashed" }])(
    "it writes outside its $placement shard",
    (group) => {
      const actor = buggyActor(() => accept(to("default", Woke({ mood: 1 }))), group);
      expect(() => new Scenario().of(actor, "a").when("act")).toThrow(/in another shard/);
    },
  );

  test("its entry is too large", () => {
    const scenario = new Scenario();
    const actor = buggyActor(() => accept(Woke({ mood: "x".repeat(limits.entryBytes) })));
    scenario.of(actor).when("act").thenRefused("too_large").thenState(undefined);
    expect(scenario.entries).toEqual([]);
  });

  test("newKey skips a key that already exists", () => {
    const actor = buggyActor(({ newKey }) => accept().returning({ keys: [newKey(book), newKey(book)] }));
    const scenario = new Scenario();
    scenario.of(book, derivedUuid("test", "command-1", 1)).given(added);
    const keys = [2, 3].map((ordinal) => derivedUuid("test", "command-1", ordinal));
    scenario.of(actor, "g").when("act").thenAccepted({ keys });
  });
});
