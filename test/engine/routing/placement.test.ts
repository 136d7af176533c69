// These figures are the contract: other programs compute them too, and stored state depends on them.
import { expect, test } from "vitest";
import { z } from "zod";
import { fnv1a } from "../../../src/engine/routing/fnv1a.js";
import { derivedUuid, formatId, parseId, shardLabel } from "../../../src/engine/routing/ids.js";
import { defaultLayout, layoutSchema, partitionsOf } from "../../../src/engine/routing/layout.js";
import { Router } from "../../../src/engine/routing/router.js";
import { ShardMap, shardMapOf } from "../../../src/engine/routing/shard-map.js";
import { book, branches, hold, library } from "../../support/library.js";

const shares = { weur: 40, apac: 20, enam: 40 };
const router = new Router({ ...defaultLayout, partitionsPerRegion: 4 });

test.each([
  ["", 2166136261, 1, 5],
  ["a", 3826002220, 0, 44],
  ["foobar", 3214735720, 0, 40],
  ["user1:client1", 4082085305, 5, 57],
  ["user2:client2", 4054315981, 1, 13],
  ["default", 2470140894, 14, 30],
  ["zoë:app", 3902432594, 14, 18],
  ["利用者:app", 2430540846, 6, 46],
  ["🔑", 3693946491, 11, 59],
])("%j hashes to %i, shard %i of 20 and %i of 64", (key, hash, of20, of64) => {
  expect(fnv1a(key)).toBe(hash);
  expect(shardMapOf(router.defaultPlan.generations[0], "any").shardFor(key).index).toBe(of20);
  expect(new ShardMap(1, 64, shares).shardFor(key).index).toBe(of64);
});

test.each([
  [16, 3, 7, 6],
  [20, 4, 8, 8],
  [32, 6, 13, 13],
  [64, 13, 26, 25],
])("of %i shards, apac takes the first %i, enam %i and weur %i", (count, apac, enam, weur) => {
  expect(new ShardMap(1, count, shares).shards.map(({ region }) => region)).toEqual([
    ...Array(apac).fill("apac"),
    ...Array(enam).fill("enam"),
    ...Array(weur).fill("weur"),
  ]);
});

const loose = { ...book, group: { name: "loose", placement: "hashed" } };

test.each([
  ["default", "g1:apac:3:hld_x", "1.branches.apac.1", hold],
  ["default", "g1:weur:17:hld_x", "1.branches.weur.3", hold],
  ["acme", "g1:apac:3:hld_x", "1.branches.apac.2", hold],
  ["default", "any", "1.library.enam.6", book],
  ["acme", "any", "1.library.enam.7", book],
  ["acme", "email-code", "1.loose.enam.1", loose],
  ["acme", "ci", "1.loose.enam.11", loose],
])("with 4 partitions per region, %s's %s is in %s", (tenant, key, partition, actor) => {
  expect(router.addressOf(actor, tenant, key).partition.name).toBe(partition);
});

test("a tenant maps to one partition of a group placed by tenant, and to every partition of a sharded group", () => {
  expect(router.partitionsOfTenant(library, "acme").map(({ index }) => index)).toEqual([7]);
  expect(router.partitionsOfTenant(branches, "acme")).toHaveLength(12);
  expect(new Set(partitionsOf(defaultLayout, branches).map(({ streams }) => streams.log)).size).toBe(3);
});

test("a self-routing ID names its generation, region and shard", () => {
  const text = "g1:apac:3:ses_abc123-def456";
  const id = parseId(text);
  expect(id).toEqual({ generation: 1, region: "apac", shard: 3, type: "ses", uuid: "abc123-def456" });
  expect(formatId(id)).toBe(text);
  expect(shardLabel("default", id)).toBe("default:apac:ses:3");
});

test("a derived UUID is well formed, and depends on each of its parts", () => {
  const parts = [
    ["a", "b", 0],
    ["x", "b", 0],
    ["a", "x", 0],
    ["a", "b", 1],
    ["a", "b", 0],
  ];
  const uuids = parts.map((each) => z.uuid({ version: "v8" }).parse(derivedUuid(...each)));
  expect(new Set(uuids).size).toBe(4);
});

test.each([
  [{ regions: ["enam", "enam"] }, /listed twice/],
  [{ homeRegion: "mars" }, /home region/],
  [{ partitionsPerRegion: 0 }, /partitionsPerRegion/],
])("the layout %j is refused", (changes, message) => {
  expect(() => layoutSchema.parse({ ...defaultLayout, ...changes })).toThrow(message);
});
