// Compiled by test/engine/model/inference.test.ts, and never run.
import { expectTypeOf } from "vitest";
import { z } from "zod";
import {
  defineFamily,
  type FollowedRecords,
  type RecordReads,
  type Records,
  readyFamilies,
} from "../../../src/index.js";

declare const store: Records;
declare const follower: FollowedRecords;

const seats = defineFamily({
  name: "seats",
  key: z.tuple([z.string(), z.number()]),
  value: z.object({ since: z.date() }),
});
const identities = defineFamily({ ...readyFamilies.identities, value: z.enum(["active", "frozen"]) });
const notes = defineFamily({ name: "notes" });

expectTypeOf((await store.get(seats, ["a", 1])).value).toEqualTypeOf<{ since: Date }>();
expectTypeOf(follower.get(identities, "a").value).toEqualTypeOf<"active" | "frozen">();
expectTypeOf(follower.scan(seats, { prefix: ["a"] }).next).toEqualTypeOf<[string, number] | undefined>();
expectTypeOf(follower.get(notes, "a").value).toBeUnknown();
expectTypeOf(store).toExtend<RecordReads>();
expectTypeOf(follower).toExtend<RecordReads>();

store.scan(notes, { prefix: ["a", 1], after: follower.scan(notes).next });
store.scan(identities, { prefix: [], after: follower.scan(identities).next });
store
  .batch()
  .put(notes, [Uint8Array.of(1), 2], 3n)
  .delete(readyFamilies.challenges, "c");
store.follow([seats, identities, notes]);

// @ts-expect-error The value does not match the schema.
store.put(identities, "a", "melted");
// @ts-expect-error Values in a batch are checked too.
store.batch().put(seats, ["a", 1], { since: "today" });
// @ts-expect-error The key is a pair.
store.get(seats, "a");
// @ts-expect-error The key's second element is a number.
follower.exists(seats, ["a", "b"]);
// @ts-expect-error The key's first element is a string.
store.scan(seats, { prefix: [1] });
