import { describe, expect, test } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../../src/engine/model/actor.js";
import { command } from "../../../src/engine/model/command.js";
import { accept } from "../../../src/engine/model/decision.js";
import { defineEvents } from "../../../src/engine/model/events.js";
import { defineGroup } from "../../../src/engine/model/group.js";
import { defineProjection } from "../../../src/engine/model/projection.js";
import { commandOf, Registry } from "../../../src/engine/model/registry.js";
import { index } from "../../../src/engine/model/rows.js";
import { book, branches, library, tally } from "../../support/library.js";

const hashed = defineGroup({ name: "loose", placement: "hashed" });
const input = z.object({});
const chart = (lit, rest = {}) =>
  createMachine({ initial: "absent", states: { absent: { on: { Lit: "lit" } }, lit }, ...rest });

const lamp = (changes = {}) =>
  defineActor({
    events: defineEvents("lamp", { Lit: input, Dimmed: input }),
    group: library,
    per: "key",
    lifecycle: chart({}),
    create: { Lit: () => ({}) },
    commands: {},
    ...changes,
  });

const invalidDefinition = (message) =>
  expect.objectContaining({ code: "invalid_definition", message: expect.stringMatching(message) });

describe("defineActor rejects an invalid definition", () => {
  const light = command.create({ input, decide: () => accept() });
  const dim = command({ input, decide: () => accept() });

  test.each([
    [{ per: "user" }, /needs per/],
    [{ per: "tenant", group: branches }, /singleton/],
    [{ per: "shard", group: hashed }, /each key stands alone/],
    [{ group: hashed, indexes: { all: index(() => "") } }, /each key stands alone/],
    [{ idType: "lmp" }, /no keys in a sharded group/],
    [{ idType: "lamp", group: branches }, /three lower-case letters/],
    [{ version: 0 }, /whole version/],
    [{ evolve: { Broken: () => ({}) } }, /handles Broken/],
    [{ create: {} }, /needs create.Lit/],
    [{ initial: {}, commands: { light } }, /always exists/],
    [{ per: "shard", group: branches, commands: { dim } }, /dim needs shardBy/],
    [{ commands: { "dim.now": dim } }, /no command name/],
    [{ lifecycle: chart({ initial: "low", states: { low: {} } }) }, /is flat/],
    [{ lifecycle: chart({ after: { 5: "absent" } }) }, /without an event/],
    [{ lifecycle: chart({ always: "absent" }) }, /without an event/],
    [{ lifecycle: chart({ on: { Broken: "absent" } }) }, /names Broken/],
    [{ lifecycle: chart({ on: { Dimmed: { target: "absent", guard: () => true } } }) }, /guards Dimmed/],
  ])("%#: $1", (changes, message) => {
    expect(() => lamp(changes)).toThrow(invalidDefinition(message));
  });
});

test("names that are not valid in a NATS subject are refused", () => {
  expect(() => defineEvents("my.actor", {})).toThrow(invalidDefinition(/no actor name/));
  expect(() => defineEvents("lamp", { lit: input })).toThrow(invalidDefinition(/no event name/));
  expect(() => defineGroup({ name: "My Group", placement: "tenant" })).toThrow(
    invalidDefinition(/group.name/),
  );
});

test("a lifecycle has all of the state chart's transitions, including those on its root", () => {
  const { lifecycle } = lamp({ lifecycle: chart({}, { on: { Dimmed: ".absent" } }) });
  expect(lifecycle.step("absent", "Lit")).toBe("lit");
  expect(lifecycle.step("lit", "Dimmed")).toBe("absent");
  expect(() => lifecycle.step("lit", "Lit")).toThrow(`lamp's lifecycle has no Lit in state "lit"`);
});

test("no event is allowed in a final state", () => {
  const { lifecycle } = lamp({ lifecycle: chart({ type: "final" }, { on: { Dimmed: ".absent" } }) });
  expect(() => lifecycle.step("lit", "Dimmed")).toThrow(expect.objectContaining({ code: "illegal_event" }));
});

describe("a registry", () => {
  test("accepts the same actor twice, but not two actors with one name", () => {
    expect(new Registry([book, book]).actors.size).toBe(1);
    expect(() => new Registry([lamp(), lamp()])).toThrow(invalidDefinition(/two actors are named lamp/));
  });

  test("refuses two different definitions of a group, and a shared index", () => {
    const group = { ...library, retentionSeconds: 60 };
    expect(() => new Registry([book, lamp({ group })])).toThrow(invalidDefinition(/differently/));
    expect(() => new Registry([book, lamp({ indexes: book.indexes })])).toThrow(
      invalidDefinition(/share an index/),
    );
  });

  test("lists the known names when a name is unknown", () => {
    expect(() => new Registry([book, tally]).actor("boot")).toThrow('no "boot"; there are book, tally');
  });

  test.each(["miss", "constructor", "__proto__"])("hides the command %s", (name) => {
    expect(() => commandOf(book, name)).toThrow(/it has get, add, edit, swapBarcodes, lend, return/);
  });
});

test("a projection must have one fold per actor, and may fold only known events", () => {
  const define = (folds) => () =>
    defineProjection({ name: "shelf", initial: () => 0, folds, reads: () => ({}) });
  expect(define(() => [])).toThrow(invalidDefinition(/one fold for each actor/));
  expect(define((fold) => [fold(book, { on: {} }), fold(book, { on: {} })])).toThrow(
    invalidDefinition(/one fold/),
  );
  expect(define((fold) => [fold(book, { on: { Burnt() {} } })])).toThrow(invalidDefinition(/folds Burnt/));
});
