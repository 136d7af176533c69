import { describe, expect, test } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import { nextState } from "../../../src/engine/model/next-state.js";
import {
  accept,
  command,
  defineActor,
  defineEvents,
  defineProjection,
  index,
  mirror,
  query,
  search,
  versions,
} from "../../../src/index.js";
import { given, Scenario } from "../../../src/testing/index.js";
import {
  Added,
  add,
  basketEvents,
  basketWith,
  mutateState,
  notJson,
  shop,
} from "../../support/samples/basket.js";

const holding = (...items) => ({ inner: { items } });
const one = Added({ item: 1 });
const rejects = async () => {
  throw new Error("later");
};

describe("a mutation of a state is discarded when it is made", () => {
  const all = index(() => "all");
  const actor = (reach) =>
    basketWith({
      indexes: {},
      act(state, _, context) {
        reach(state, context);
        return accept();
      },
    });

  test("by a handler, which sees its own change", () => {
    const act = (state) =>
      accept().returning({ sorted: structuredClone(state).inner && state.inner.items.sort() });
    given(basketWith({ act }), Added({ item: 2 }), one)
      .when("act")
      .thenAccepted({ sorted: [1, 2] })
      .thenState(holding(2, 1));
  });

  test.each([
    ["stateOf", (own, { stateOf }) => mutateState(stateOf(own))],
    ["find", (_, { find }) => mutateState(find(all, "all")[0].state)],
    ["some", (_, { some }) => some(all, "all", mutateState)],
  ])("through %s", (_, reach) => {
    const act = (_state, _input, context) => {
      reach(own, context);
      return accept();
    };
    const own = basketWith({ indexes: { all }, act });
    given(own, one).when("act").thenAccepted().thenState(holding(1));
  });

  test.each([
    ["prepare", { prepare: (_, { state }) => mutateState(state) }],
    ["expiresAt", { expiresAt: mutateState }],
    ["timer", { timer: mutateState }],
    ["an index", { indexes: { spoil: index(mutateState) } }],
  ])("by %s", (_, more) => {
    given(basketWith(more), one).when("act").thenAccepted().thenState(holding(1));
  });

  test("by a handler that then throws, or by the test", () => {
    const spec = given(
      actor((state) => add(state, { item: "boom" })),
      one,
    );
    expect(() => spec.when("act")).toThrow("boom");
    mutateState(spec.state);
    spec.thenState(holding(1));
  });

  test("through an object that evolve returned, or that an event was built from", () => {
    const [kept, item] = [holding(1), { tags: [] }];
    const returned = given(basketWith({ evolve: { Added: () => kept } }), one);
    const stored = given(basketWith(), Added({ item }));
    mutateState(kept);
    item.tags.push("late");
    returned.thenState(holding(1));
    stored.thenState(holding({ tags: [] }));
  });

  test("by a handler to the deployment's regions", () => {
    const act = (_, __, { deployment }) => accept().returning({ last: deployment.regions.pop() });
    const spec = given(basketWith({ act })).when("act");
    const { result } = spec;
    spec.when("act").thenAccepted(result);
  });
});

describe("an evolve that mutates its argument", () => {
  test("works, even in sloppy mode, and shares nothing between keys or with a snapshot", () => {
    const sloppy = new Function(
      "state",
      "data",
      "state.inner.items[state.inner.items.length] = data.item; return state",
    );
    const actor = basketWith({ evolve: { Added: sloppy } });
    const scenario = new Scenario();
    const spec = scenario.of(actor, "a").given(one);
    const before = scenario.snapshot();
    spec.when("add", { items: [2, 3] }).thenState(holding(1, 2, 3));
    scenario.of(actor, "b").thenState(holding());
    expect(before.tables[0].rows[0].value).toMatchObject(holding(1));
  });

  test("leaves no trace when a later event fails", () => {
    const spec = given(basketWith(), one);
    expect(() => spec.when("add", { items: [2, "boom"] })).toThrow("boom");
    spec.thenState(holding(1));
  });

  test("keeps a unique index correct, and is rolled back on a conflict", () => {
    const actor = basketWith({
      indexes: { last: index((state) => state.inner.items.slice(-1), { unique: true }) },
    });
    const scenario = new Scenario();
    scenario.of(actor, "a").given(Added({ item: "x" }), Added({ item: "y" }));
    const other = scenario
      .of(actor, "b")
      .when("add", { items: ["x"] })
      .thenAccepted();
    other
      .when("add", { items: ["y"] })
      .thenRefused("conflict")
      .thenState(holding("x"));
  });

  test("keeps a field named __proto__ as a field", () => {
    const item = JSON.parse('{"__proto__":{"admin":true}}');
    const [kept] = given(basketWith(), Added({ item }), one).state.inner.items;
    expect([JSON.stringify(kept), kept.admin]).toEqual([JSON.stringify(item), undefined]);
  });

  test("keeps an undefined field, which an upcaster may use to clear a value", () => {
    const actor = basketWith({ evolve: { Added: (state, data) => ({ ...state, ...data }) } });
    const at = { time: 0, tenant: "", key: "" };
    expect(
      nextState(actor, { status: "open", item: 1 }, "Added", { item: undefined }, at).item,
    ).toBeUndefined();
  });

  test("gives a mirror the same states as the host", () => {
    const actor = basketWith();
    const scenario = new Scenario();
    for (const key of ["a", "b"]) scenario.of(actor, key).given(one, Added({ item: key }));
    const states = defineProjection({
      name: "states",
      initial: () => new Map(),
      folds: () => [
        mirror(actor, {
          get: (all, { key }) => all.get(key),
          set: (all, { key }, state) => all.set(key, state),
        }),
      ],
      reads: (all) => ({ all: () => [...all.values()] }),
    });
    expect(scenario.project(states).all()).toMatchObject([holding(1, "a"), holding(1, "b")]);
  });
});

describe("a per-shard actor's rows", () => {
  const rowsWith = (evolve) =>
    defineActor({
      events: basketEvents,
      group: shop,
      per: "shard",
      ordered: true,
      lifecycle: createMachine({ initial: "open", states: { open: { on: { Added: "open" } } } }),
      evolve: { Added: evolve },
      commands: {
        add: basketWith().commands.add,
        spoil: query({
          input: z.object({}),
          read(rows) {
            mutateState(rows.get("row"));
            for (const [, row] of rows.scan({ from: "a", below: "z" })) mutateState(row);
            return rows.get("row");
          },
        }),
      },
    });
  const inPlace = rowsWith((rows, data) => {
    if (rows.get("row") === undefined) rows.set("row", holding());
    add(rows.get("row"), data);
  });

  test("can be mutated only by evolve, and only if its command succeeds", () => {
    const spec = given(inPlace, one, Added({ item: 2 }));
    expect(() => spec.when("add", { items: [3, "boom"] })).toThrow("boom");
    expect(() => spec.when("add", { items: ["a Set"] })).toThrow(/holds a Set/);
    spec.when("spoil").when("spoil").thenAccepted(holding(1, 2));
  });

  test.each([
    [(rows) => rows.set(7, 1), /strings as keys/],
    [rejects, /must be synchronous/],
  ])("are validated: %#", (evolve, message) => {
    expect(() => given(rowsWith(evolve), one)).toThrow(message);
  });
});

test.each(Object.keys(notJson))("a state that holds %s fails its command", (item) => {
  const scenario = new Scenario();
  const spec = scenario.of(basketWith()).given(one);
  const message = new RegExp(`basket's state holds ${item}.* at inner.items\\[1\\].*must be plain JSON`);
  expect(() => spec.when("add", { items: [item] })).toThrow(message);
  spec.thenState(holding(1));
  expect(scenario.entries).toHaveLength(1);
});

test("a state that is itself a Map, or an index that returns a number, fails its command", () => {
  expect(() => given(basketWith({ evolve: { Added: () => new Map() } }), one)).toThrow(/holds a Map/);
  expect(() => given(basketWith({ indexes: { id: index(() => 7) } }), one)).toThrow(/index must return/);
});

// Vitest fails the run if a rejection is left unhandled.
describe("a promise is refused from", () => {
  const all = index(() => "all");
  const input = z.object({});
  const withCommand = (act) => ({ indexes: { all }, commands: { act } });
  const decide = () => accept(one);

  test.each([
    ["evolve", { evolve: { Added: rejects } }],
    ["expiresAt", { expiresAt: rejects }],
    ["timer", { timer: rejects }],
    ["an index", { indexes: { late: index(rejects) } }],
    ["a query", withCommand(query({ input, read: rejects }))],
    ["a search", withCommand(search({ input, index: all, value: () => "all", show: rejects }))],
    ["some's test", withCommand(command({ input, decide: (_, __, { some }) => some(all, "all", rejects) }))],
  ])("%s", (_, more) => {
    expect(() => given(basketWith(more), one).when("act")).toThrow(
      /returned a promise; it must be synchronous/,
    );
  });

  test.each(["beforeSending", "keyedBy"])("%s", (option) => {
    const act = command({ input, decide, directOnly: true, [option]: rejects });
    given(basketWith(withCommand(act)))
      .when("act")
      .thenRefused("invalid_definition", /must be synchronous/);
  });

  test("an upcaster", () => {
    const { vocabulary } = defineEvents("late", { Came: versions(input).next(input, rejects) });
    expect(() => vocabulary.upcast("Came", 1, {})).toThrow(/must be synchronous/);
  });

  test.each([
    ["a fold", (fold, actor) => fold(actor, { on: { Added: rejects }, seed() {} })],
    ["a seed", (fold, actor) => fold(actor, { on: {}, seed: rejects })],
    ["a mirror", (_, actor) => mirror(actor, { get() {}, set: rejects })],
  ])("%s", (_, foldOf) => {
    const actor = basketWith();
    const scenario = new Scenario();
    const spec = scenario.of(actor).given(one);
    const from = scenario.snapshot();
    spec.given(one);
    const late = defineProjection({
      name: "late",
      initial: () => ({}),
      folds: (fold) => [foldOf(fold, actor)],
      reads: () => ({}),
    });
    expect(() => scenario.project(late, { from })).toThrow(/late's \w+ returned a promise/);
  });
});
