import { expect, test } from "vitest";
import { normaliseLegacyId } from "../../../src/actors/shared/older-ids.js";
import { defaultLayout } from "../../../src/engine/routing/layout.js";
import { Router } from "../../../src/engine/routing/router.js";
import { shardMapOf } from "../../../src/engine/routing/shard-map.js";
import { book, hold, tally, visit } from "../../support/library.js";

const router = new Router(defaultLayout);
const route = (actor, name, request = {}, input = {}, via = router) =>
  via.route(actor, actor.commands[name], { id: "c-1", caller: "svc", tenant: "t", ...request }, () => input);
const badKey = (message) =>
  expect.objectContaining({ code: "invalid_key", message: expect.stringMatching(message) });

test("a retry mints the same key, and another command or caller a different one", () => {
  const keys = [{}, {}, { id: "c-2" }, { caller: "other" }].map((request) => route(book, "add", request).key);
  expect(keys[0]).toBe(keys[1]);
  expect(new Set(keys).size).toBe(3);
});

test("a minted ID routes back to the shard that its data chose", () => {
  const { placedBy: _, ...placed } = route(hold, "place", {}, { reader: "user1:client1" });
  expect(placed.key).toMatch(/^g1:enam:5:hld_/);
  expect(route(hold, "collect", { key: placed.key })).toEqual(placed);
  expect(route(visit, "enter", {}, { reader: "user1:client1" })).toMatchObject({ ...placed, key: "" });
});

test("a per-key actor requires a key, and a per-tenant actor refuses one", () => {
  expect(() => route(book, "lend")).toThrow(badKey(/missing/));
  expect(() => route(tally, "get", { key: "k" })).toThrow(badKey(/takes none/));
});

test.each([
  ["g1:apac:3:ses_x", /its type is ses/],
  ["g0:apac:3:hld_x", /no generation 0/],
  ["g1:weur:20:hld_x", /no shard 20/],
  ["g1:weur:3:hld_x", /shard 3 is in apac/],
  ["g1:apac:03:hld_x", /expected g/],
  ["g01:apac:3:hld_x", /expected g/],
  ["g1:apac:3:hld_x\n", /expected g/],
  ["g1:apac:3:hld_", /expected g/],
])("the forged ID %j is rejected", (key, message) => {
  expect(() => route(hold, "collect", { key })).toThrow(badKey(message));
});

test("a whole token sent as a key is not shown in the error", () => {
  expect(() => route(hold, "collect", { key: "g1:apac:3:hld_x.hunter2" })).toThrow(badKey(/^(?!.*hunter2)/));
});

test("custom regions share the shards evenly, in whatever order they are listed", () => {
  const via = new Router({
    number: 1,
    regions: ["west", "east"],
    homeRegion: "west",
    partitionsPerRegion: 2,
  });
  expect(
    shardMapOf(via.defaultPlan.generations[0], "any").shards.filter(({ region }) => region === "east"),
  ).toHaveLength(10);
  for (const reader of ["a", "foobar", "default", "🔑"]) {
    const { shard, partition } = route(visit, "enter", {}, { reader }, via);
    expect(partition.region).toBe(shard.index < 10 ? "east" : "west");
  }
});

test("an ID with a legacy type prefix is normalised to the current prefix", () => {
  const older = ["session_a", "ac_a", "rt_a", "ch_a", "at_a", "co_a", "vp_a", "xy_a", "ses_a"];
  const now = ["ses_a", "acd_a", "rft_a", "cha_a", "rev_a", "cof_a", "vpr_a", "xy_a", "ses_a"];
  expect(older.map((id) => normaliseLegacyId(`g1:apac:3:${id}`))).toEqual(now.map((id) => `g1:apac:3:${id}`));
});
