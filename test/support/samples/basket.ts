// A sample actor that mutates its arguments, and whose state can be made to hold any value.
import { createMachine } from "xstate";
import { z } from "zod";
import { accept, command, defineActor, defineEvents, defineGroup, index, query } from "../../../src/index.js";

export const basketEvents = defineEvents("basket", { Added: z.object({ item: z.unknown() }) });
export const { Added } = basketEvents;
export const shop = defineGroup({ name: "shop", placement: "tenant" });

const cycle = {};
cycle.self = cycle;

/** Adding an item of one of these names puts its value into the state. */
export const notJson = {
  "a Set": () => new Set([{ id: 1 }]),
  "a Map": () => new Map([["id", [1]]]),
  "a Date": () => new Date(5),
  NaN: () => Number.NaN,
  Infinity: () => Number.POSITIVE_INFINITY,
  "a bigint": () => 1n,
  "a Buffer": () => Buffer.from("b"),
  undefined: () => undefined,
  "a cycle": () => cycle,
  "a function": () => () => {},
  "a URL": () => new URL("https://example.com"),
};

export function add(state, { item }) {
  state.inner.items.push(typeof item === "string" && Object.hasOwn(notJson, item) ? notJson[item]() : item);
  if (item === "boom") throw new Error("boom");
  return state;
}

export const mutateState = (state) => void state.inner.items.push("spoilt");

/** `act` is the handler of the command of that name. */
export function basketWith({ act = () => accept(), prepare = undefined, ...more } = {}) {
  return defineActor({
    events: basketEvents,
    group: shop,
    per: "key",
    lifecycle: createMachine({ initial: "open", states: { open: { on: { Added: "open" } } } }),
    initial: { inner: { items: [] } },
    evolve: { Added: add },
    indexes: { all: index(() => "all") },
    commands: {
      add: command({
        input: z.object({ items: z.array(z.unknown()) }),
        decide: (_, { items }) => accept(...items.map((item) => Added({ item }))),
      }),
      act: command({ input: z.looseObject({}), prepare, decide: act }),
      count: query({ input: z.object({}), read: (state) => ({ count: state.inner.items.length }) }),
    },
    ...more,
  });
}
