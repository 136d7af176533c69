import { describe, expect, test } from "vitest";
import { builtInActors } from "../../../src/actors/index.js";
import { dpopJti, sharding } from "../../../src/index.js";
import { Scenario, startTime } from "../../../src/testing/index.js";

const hourMs = 3_600_000;

function setUp() {
  const scenario = new Scenario({ actors: builtInActors });
  const story = scenario.of(sharding);
  const send = async (command, data = {}) => {
    await story.whenAsync(command, data);
    return story;
  };
  const resultOf = async (command, data = {}) => (await send(command, data)).result;
  const record = (jti: string, ttlSeconds = 60) =>
    scenario.of(dpopJti).when("record", { clientId: "app", jti, ttlSeconds });
  return { scenario, story, send, resultOf, record };
}

const full = {
  version: 2,
  currentGeneration: 1,
  baseRegions: { apac: 20, enam: 40, weur: 40 },
  groups: {
    "user-client": { totalShards: 48, members: ["authcode", "refresh"], description: "Sign-ins" },
    "random-high-rps": { totalShards: 96, members: ["revocation"] },
    "random-medium-rps": { totalShards: 24, members: ["session", "challenge"] },
    "client-based": { totalShards: 24, members: ["par", "device", "ciba", "dpop"], overrides: { dpop: 48 } },
    vc: { totalShards: 8, members: ["credoffer", "vprequest"] },
  },
  previousGenerations: [{ generation: 0, totalShards: 20, validUntil: "2024-06-01T00:00:00Z" }],
};

const more = (totalShards: number) => ({ groups: { "client-based": { totalShards } } });

test("the default is generation 1, with 20 shards per group and region shares of 20, 40 and 40", async () => {
  const config = await setUp().resultOf("get");
  expect(config).toMatchObject({ currentGeneration: 1, baseRegions: { apac: 20, enam: 40, weur: 40 } });
  expect(new Set(Object.values(config.groups).map(({ totalShards }) => totalShards))).toEqual(new Set([20]));
});

test("putting a configuration creates one generation, and putting it or the output of get again does not", async () => {
  const { scenario, resultOf } = setUp();
  expect(await resultOf("put", full)).toMatchObject({ generation: 2, newGeneration: true });
  const shown = await resultOf("get");
  expect(shown.groups["client-based"]).toMatchObject({ totalShards: 24, overrides: { dpop: 48 } });
  expect(shown.previousGenerations.map(({ generation, retired }) => [generation, retired])).toEqual([
    [1, false],
    [0, true],
  ]);
  for (const again of [full, shown]) {
    expect(await resultOf("put", again)).toEqual({ generation: 2, newGeneration: false, moves: [] });
    expect(scenario.entries.at(-1)?.events).toEqual([]);
  }
});

test("migrate keeps the omitted settings, and put resets them to their defaults", async () => {
  const { resultOf } = setUp();
  await resultOf("put", full);
  const { moves } = await resultOf("migrate", { groups: { vc: { totalShards: 10 } } });
  expect(moves.map(({ member }) => member).sort()).toEqual(["credoffer", "vprequest"]);
  expect(moves[0].to).toEqual({ apac: 2, enam: 4, weur: 4 });
  expect((await resultOf("get")).groups["user-client"]).toMatchObject({
    totalShards: 48,
    description: "Sign-ins",
  });
  await resultOf("put", {});
  expect((await resultOf("get")).groups["user-client"].totalShards).toBe(20);
});

test.each([
  ["shares", { baseRegions: { apac: 30, ENAM: 30, weur: 40 } }, true],
  ["a salt", { groups: { "client-based": { salts: { big: "s" } } } }, true],
  ["an override", { groups: { "client-based": { overrides: { DPoP: 21 } } } }, true],
  ["a later generation's number", { currentGeneration: 7 }, true],
  ["a description", { groups: { vc: { description: "Wallets" } } }, false],
  ["a colocation rule", { colocationRules: [{ members: ["par", "ciba"] }] }, false],
])(
  "changing %s creates a generation only if it affects routing or numbering",
  async (_, changes, newGeneration) => {
    expect(await setUp().resultOf("migrate", changes)).toMatchObject({ newGeneration });
  },
);

test.each([
  [
    { groups: { "user-client": { overrides: { refresh: 32 } } } },
    /authcode and refresh must have the same count of shards, and have 20 and 32/,
  ],
  [
    { groups: { "user-client": { members: ["authcode"] }, vc: { members: ["refresh"] } } },
    /authcode and refresh must be in one group/,
  ],
  [{ groups: { vc: { members: ["version"] } } }, /version is a singleton/],
  [{ groups: { singles: { totalShards: 4, members: ["version"] } } }, /version is a singleton/],
  [{ groups: { vc: { members: ["apiKey"] } } }, /not sharded/],
  [{ groups: { vc: { members: ["session"] } } }, /session is in the group random-medium-rps/],
  [{ groups: { vc: { members: ["voucher"] } } }, /no member "voucher"/],
  [{ groups: { wallets: { totalShards: 4 } } }, /no sharded group "wallets"/],
  [{ baseRegions: { apac: 20, enam: 40, weur: 30 } }, /sum to 90, not 100/],
  [{ baseRegions: { mars: 100 } }, /no region "mars"/],
  [more(0), /totalShards/],
  [more(1025), /totalShards/],
  [{ currentGeneration: 1000 }, /currentGeneration/],
  [{ totalShards: 4 }, /unknown field "totalShards"/],
  [
    {
      colocationRules: [{ members: ["par", "dpop"] }],
      groups: { "client-based": { overrides: { dpop: 64 } } },
    },
    /par and dpop must have the same count/,
  ],
  [{ previousGenerations: [{ generation: 1, totalShards: 20 }] }, /not before the current/],
  [
    { previousGenerations: [{ generation: 0, totalShards: 20, validUntil: "01/02/2031" }] },
    /validUntil: expected a date/,
  ],
  [[], /expected object/],
])("%j is refused with its cause, in the audit log", async (config, cause) => {
  const { scenario, send } = setUp();
  await send("put", config);
  expect(scenario.entries).toMatchObject([
    { error: { code: "invalid_config", message: expect.stringMatching(cause) }, events: [] },
  ]);
});

test("an override that equals the group's shard count is kept, and applies when that count changes", async () => {
  const { resultOf } = setUp();
  await resultOf("migrate", { groups: { "client-based": { overrides: { dpop: 20 } } } });
  const { moves } = await resultOf("migrate", more(48));
  expect(moves.map(({ member }) => member).sort()).toEqual(["ciba", "device", "par"]);
});

test.each(["2031-02-01 01:00:00Z", "2031-02-01T02:00:00+0100"])(
  "%s is read as a time",
  async (validUntil) => {
    const { resultOf } = setUp();
    await resultOf("put", { previousGenerations: [{ generation: 0, totalShards: 20, validUntil }] });
    expect((await resultOf("get")).previousGenerations[0].validUntil).toBe("2031-02-01T01:00:00.000Z");
  },
);

test("salts that would make a plan too large for a partition to commit are refused", async () => {
  const { send } = setUp();
  const salted = (salt: string) => {
    const salts = Array.from({ length: 100 }, (_, i) => [`${i}`.padEnd(512, "語"), salt]);
    return { groups: { "client-based": { salts: Object.fromEntries(salts) } } };
  };
  await send("migrate", salted("a"));
  (await send("migrate", salted("b"))).thenRefused("invalid_config", /salts/);
});

test("the number of generations that are not retired is limited", async () => {
  const { send } = setUp();
  for (let shards = 21; shards < 28; shards++) await send("migrate", more(shards));
  (await send("migrate", more(28))).thenRefused("invalid_config");
  await send("retire", { generation: 1 });
  expect((await send("migrate", more(28))).result).toMatchObject({ generation: 9 });
});

describe("an earlier generation with a live key", () => {
  async function migrated(ttlSeconds?: number) {
    const fixture = setUp();
    fixture.record("j-1", ttlSeconds);
    await fixture.send("migrate", more(48));
    return fixture;
  }
  const until = (ms: number) => ({ previousGenerations: [{ generation: 1, validUntil: startTime + ms }] });

  test("cannot be retired, or given a validUntil, before the key expires", async () => {
    const { story, send } = await migrated();
    (await send("retire", { generation: 1 })).thenRefused("live_keys");
    (await send("migrate", until(359_999))).thenRefused("live_keys");
    expect((await send("migrate", until(hourMs / 2))).result).toMatchObject({ newGeneration: false });
    await story.afterAsync(360_000);
    await send("retire", { generation: 1 });
    expect(story.state.earlier).toMatchObject([{ generation: 1, retired: true }]);
  });

  test("retires by itself once it is empty, and not before", async () => {
    const { story, record } = await migrated();
    await story.afterAsync(hourMs - 1000);
    // The scenario's single store still places keys by generation 1. This simulates a key whose expiry was
    // extended.
    record("j-2");
    await story.afterAsync(1000);
    expect(story.state.earlier).toMatchObject([{ retired: false, validUntil: startTime + hourMs + 359_000 }]);
    await story.afterAsync(359_000);
    expect(story.state.earlier).toMatchObject([{ retired: true }]);
  });

  test("shows in a dry run, which changes nothing", async () => {
    const { scenario, resultOf } = await migrated();
    const entries = scenario.entries.length;
    expect(await resultOf("preview", { command: "migrate", data: more(16) })).toMatchObject({
      generation: 3,
      liveKeys: [{ actor: "dpopJti", generation: 1, keys: 1 }],
    });
    expect(scenario.entries).toHaveLength(entries);
  });
});
