// Compiled by inference.test.ts, and never run.
import { expectTypeOf } from "vitest";
import type { SessionTokenState } from "../../../src/actors/api-keys/session-token.js";
import { apiKey, dpopJti, type sessionToken } from "../../../src/actors/index.js";
import { defineProjection } from "../../../src/engine/model/projection.js";
import type { StateOf } from "../../../src/engine/model/types.js";
import { given, Scenario } from "../../../src/testing/given.js";
import "../../adapters/inference.js";
import "../../client/records/inference.js";
import {
  type Book,
  book,
  bookEvents,
  type Hold,
  hold,
  type Tally,
  type tally,
  visit,
} from "../../support/library.js";

expectTypeOf<StateOf<typeof book>>().toEqualTypeOf<Book>();
expectTypeOf<StateOf<typeof hold>>().toEqualTypeOf<Hold>();
expectTypeOf<StateOf<typeof tally>>().toEqualTypeOf<Tally>();
expectTypeOf<StateOf<typeof sessionToken>>().toEqualTypeOf<SessionTokenState>();

expectTypeOf(given(book).when("add", { barcode: "b" }).result).toEqualTypeOf<{ id: string }>();
expectTypeOf(given(book).when("lend", { days: 1 }).result).toEqualTypeOf<{ loan: number }>();
expectTypeOf(given(book).when("neighbours").result).toEqualTypeOf<{ keys: string[] }>();
expectTypeOf(given(book).when("get").result).toEqualTypeOf<Book>();
expectTypeOf(given(hold).when("place", { reader: "r" }).result).toEqualTypeOf<{ id: string; pin: string }>();
expectTypeOf(given(dpopJti).when("get", { clientId: "c", jti: "j" }).result).toEqualTypeOf<{
  seenAt: number;
}>();
expectTypeOf(given(apiKey).when("rotate", { hash: "h" }).result).toEqualTypeOf<{
  id: string;
  overlapEndsAt: number;
}>();

// @ts-expect-error: no such command
given(book).when("burn");
// @ts-expect-error: the data is required
given(book).when("lend");
// @ts-expect-error: a field of the wrong type
given(book).when("lend", { days: "1" });
// @ts-expect-error: no such status
given(book).thenState({ status: "burnt" });
// @ts-expect-error: an older version of the event
bookEvents.Added({ code: 1 });

const shelves = defineProjection({
  name: "shelves",
  initial: () => new Map<string, string>(),
  folds: (fold) => [
    fold(book, {
      on: {
        Added(model, data) {
          expectTypeOf(model).toEqualTypeOf<Map<string, string>>();
          expectTypeOf(data).toEqualTypeOf<{ barcode: string; shelf: string }>();
        },
      },
      seed: (_, state) => expectTypeOf(state).toEqualTypeOf<Book>(),
    }),
    fold(visit, {
      // @ts-expect-error: another actor's event
      on: { Added() {} },
      seed: (_, row) => expectTypeOf(row).toEqualTypeOf<number>(),
    }),
  ],
  reads: (model) => ({ shelfOf: (key: string) => model.get(key) }),
});

expectTypeOf(new Scenario().project(shelves).shelfOf).toEqualTypeOf<(key: string) => string | undefined>();
