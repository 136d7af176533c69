import { expect, test } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import {
  accept,
  command,
  defineActor,
  defineEvents,
  defineGroup,
  query,
  type Rows,
} from "../../../src/index.js";
import { Scenario } from "../../../src/testing/index.js";

const events = defineEvents("word", { Added: z.object({ word: z.string(), until: z.int().optional() }) });

function wordsOf(more = {}) {
  return defineActor({
    events,
    group: defineGroup({ name: "words", placement: "tenant" }),
    per: "shard",
    ordered: true,
    lifecycle: createMachine({ initial: "open", states: { open: { on: { Added: "open" } } } }),
    evolve: { Added: (rows, { word, until }) => rows.set(word, word.length, until) },
    commands: {
      add: command({
        input: z.object({ words: z.array(z.string()), until: z.int().optional() }),
        decide: (_: Rows<number>, { words, until }) =>
          accept(...words.map((word) => events.Added({ word, until }))),
      }),
      list: query({
        input: z.object({ from: z.string(), below: z.string(), reverse: z.boolean().optional() }),
        read: (rows: Rows<number>, range) => ({ words: Array.from(rows.scan(range), ([word]) => word) }),
      }),
    },
    ...more,
  });
}

const all = { from: "", below: "z" };

test("a scan includes its lower bound and excludes its upper bound, in either direction", () => {
  const spec = new Scenario().of(wordsOf()).when("list", all).thenAccepted({ words: [] });
  spec.when("add", { words: ["d", "b", "a", "c"] });
  spec.when("list", { from: "b", below: "d" }).thenAccepted({ words: ["b", "c"] });
  spec.when("list", { from: "b", below: "d", reverse: true }).thenAccepted({ words: ["c", "b"] });
  spec.when("list", { from: "d", below: "b" }).thenAccepted({ words: [] });
});

test("a scan omits expired rows, swept or not, and the rows of a command that was rolled back", () => {
  const spec = new Scenario({ now: 1 }).of(wordsOf({ mostKeys: 3 }));
  spec.when("add", { words: ["a"], until: 10 }).when("add", { words: ["b"] });
  spec.when("add", { words: ["c", "d"] }).thenRefused("too_many_keys");
  spec
    .after(8)
    .when("list", all)
    .thenAccepted({ words: ["a", "b"] });
  spec
    .after(1)
    .when("list", all)
    .thenAccepted({ words: ["b"] });
  spec
    .after(5000)
    .when("list", all)
    .thenAccepted({ words: ["b"] });
});

test("only an ordered actor can scan, and it cannot be in a sharded group", () => {
  const spec = new Scenario().of(wordsOf({ ordered: false })).when("add", { words: ["a"] });
  expect(() => spec.when("list", all)).toThrow("needs ordered");
  expect(() => wordsOf({ group: defineGroup({ name: "words", placement: "sharded" }) })).toThrow(
    "is ordered",
  );
});
