// Sample user-defined actors, which together use every feature of the engine.
import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../src/engine/model/actor.js";
import { command, query } from "../../src/engine/model/command.js";
import { accept, refuse } from "../../src/engine/model/decision.js";
import { defineEvents, to, versions } from "../../src/engine/model/events.js";
import { defineGroup } from "../../src/engine/model/group.js";
import { index, type Rows } from "../../src/engine/model/rows.js";

export const library = defineGroup({ name: "library", placement: "tenant" });
export const branches = defineGroup({ name: "branches", placement: "sharded" });
export const dayMs = 86_400_000;

const nothing = z.strictObject({});
const always = (...events: string[]) =>
  createMachine({
    initial: "open",
    states: { open: { on: Object.fromEntries(events.map((type) => [type, "open"])) } },
  });

export const tallyEvents = defineEvents("tally", { Counted: z.object({}) });

export interface Tally {
  readonly status: "open";
  readonly loans: number;
}

export const tally = defineActor({
  events: tallyEvents,
  group: library,
  per: "tenant",
  lifecycle: always("Counted"),
  initial: { loans: 0 },
  evolve: { Counted: (state: Tally) => ({ loans: state.loans + 1 }) },
  commands: {},
});

export const bookEvents = defineEvents("book", {
  Added: versions(z.object({ code: z.int() }))
    .next(z.object({ barcode: z.string() }), ({ code }) => ({ barcode: `B${code}` }))
    .next(z.object({ barcode: z.string(), shelf: z.string() }), (old) => ({ ...old, shelf: "unsorted" })),
  Edited: z.object({ barcode: z.string().optional(), shelf: z.string().optional() }),
  Lent: z.object({ dueAt: z.int() }),
  Missed: z.object({}),
  Returned: z.object({}),
  Discarded: z.object({}),
});
const { Added, Edited, Lent, Missed, Returned, Discarded } = bookEvents;

export interface Book {
  readonly status: "shelved" | "lent" | "overdue";
  readonly barcode: string;
  readonly shelf: string;
  readonly dueAt?: number;
}

const byShelf = index((book: Book) => book.shelf);

export const book = defineActor({
  events: bookEvents,
  group: library,
  per: "key",
  lifecycle: createMachine({
    initial: "absent",
    states: {
      absent: { on: { Added: "shelved" } },
      shelved: { on: { Edited: "shelved", Lent: "lent", Discarded: "absent" } },
      lent: { on: { Returned: "shelved", Missed: "overdue" } },
      overdue: { on: { Returned: "shelved" } },
    },
  }),
  create: { Added: (added) => added },
  evolve: {
    Edited: (state, edit) => ({ ...state, ...edit }),
    Lent: (state, { dueAt }) => ({ ...state, dueAt }),
  },
  timer: (state) => (state.status === "lent" ? { at: state.dueAt ?? 0, command: "miss" } : undefined),
  indexes: { barcode: index((state: Book) => state.barcode, { unique: true }), shelf: byShelf },
  commands: {
    add: command.create({
      input: z.strictObject({ barcode: z.string(), shelf: z.string().default("new") }),
      decide: (added, { key }) => accept(Added(added)).returning({ id: key }),
    }),
    edit: command({
      input: z.strictObject({ barcode: z.string().optional(), shelf: z.string().optional() }),
      decide: (_: Book, { barcode, shelf }) => accept(Edited({ barcode, shelf })),
    }),
    swapBarcodes: command({
      input: z.strictObject({ other: z.string() }),
      decide(state: Book, { other }, { find }) {
        const found = find(byShelf, state.shelf).find(({ key }) => key === other);
        if (found === undefined) return refuse("not_on_shelf", "the other book is elsewhere");
        return accept(
          Edited({ barcode: found.state.barcode }),
          to(other, Edited({ barcode: state.barcode })),
        );
      },
    }),
    lend: command({
      input: z.strictObject({ days: z.int() }),
      decide(state: Book, { days }, { now, stateOf }) {
        if (state.status !== "shelved") return refuse("out", "this book is out");
        const loan = (stateOf(tally)?.loans ?? 0) + 1;
        return accept(tallyEvents.Counted({}), Lent({ dueAt: now + days * dayMs })).returning({ loan });
      },
    }),
    miss: command({ input: nothing, internal: true, decide: (_: Book) => accept(Missed({})) }),
    return: command({ input: nothing, decide: (_: Book) => accept(Returned({})) }),
    discard: command({ input: nothing, auditUnknownKeys: true, decide: (_: Book) => accept(Discarded({})) }),
    neighbours: query({
      input: nothing,
      read: (state: Book, _, { find }) => ({ keys: find(byShelf, state.shelf).map(({ key }) => key) }),
    }),
  },
});

export const holdEvents = defineEvents("hold", {
  Placed: z.object({ pin: z.string(), until: z.int() }),
  Fumbled: z.object({}),
});

export interface Hold {
  readonly status: "placed";
  readonly pin: string;
  readonly until: number;
  readonly fumbles: number;
}

export const hold = defineActor({
  events: holdEvents,
  group: branches,
  per: "key",
  idType: "hld",
  voidOnRestore: true,
  lifecycle: createMachine({
    initial: "absent",
    states: { absent: { on: { Placed: "placed" } }, placed: { on: { Fumbled: "placed" } } },
  }),
  create: { Placed: (placed) => ({ ...placed, fumbles: 0 }) },
  evolve: { Fumbled: (state) => ({ ...state, fumbles: state.fumbles + 1 }) },
  expiresAt: (state) => state.until,
  indexes: { pin: index((state: Hold) => state.pin, { unique: true }) },
  commands: {
    place: command.create({
      input: z.strictObject({ reader: z.string() }),
      shardBy: ({ reader }) => reader,
      secretResult: true,
      prepare: async ({ reader }) => ({ pin: `pin-${reader}` }),
      decide: (_, { key, now, prepared: { pin } }) =>
        accept(holdEvents.Placed({ pin, until: now + dayMs })).returning({ id: key, pin }),
    }),
    collect: command({
      input: z.strictObject({ pin: z.string() }),
      decide: (state: Hold, { pin }) =>
        pin === state.pin ? accept() : refuse("wrong_pin", "that is not the PIN", holdEvents.Fumbled({})),
    }),
  },
});

export const visitEvents = defineEvents("visit", {
  Entered: z.object({ reader: z.string(), until: z.int() }),
  Left: z.object({ reader: z.string() }),
});

const reader = z.strictObject({ reader: z.string() });

export const visit = defineActor({
  events: visitEvents,
  group: branches,
  per: "shard",
  lifecycle: always("Entered", "Left"),
  evolve: {
    Entered: (rows, { reader, until }, { time }) => rows.set(reader, time, until),
    Left: (rows, { reader }) => rows.delete(reader),
  },
  commands: {
    enter: command({
      input: reader,
      shardBy: ({ reader }) => reader,
      decide: (rows: Rows<number>, { reader }, { now }) =>
        rows.get(reader) === undefined
          ? accept(visitEvents.Entered({ reader, until: now + dayMs }))
          : refuse("inside", "this reader is inside"),
    }),
    leave: command({
      input: reader,
      shardBy: ({ reader }) => reader,
      decide: (_: Rows<number>, input) => accept(visitEvents.Left(input)),
    }),
  },
});
