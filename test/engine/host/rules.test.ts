// Tests the rules for states and inputs on a real host, as a caller and a follower see them.
import { firstValueFrom } from "rxjs";
import { beforeAll, describe, expect, test, vi } from "vitest";
import * as json from "../../../src/engine/base/json.js";
import { accept, defineProjection, defineReaction } from "../../../src/index.js";
import { given } from "../../../src/testing/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { startTestNats } from "../../support/nats/servers.js";
import { basketWith, mutateState, notJson } from "../../support/samples/basket.js";
import { oneRegion, plainClient } from "./fixtures.js";

let url: string;
beforeAll(async () => {
  ({ url } = await startTestNats());
});

async function start(actor = basketWith(), settings = {}) {
  const deployment = deploymentOn(url, { actors: [actor], layout: oneRegion, ...settings });
  const host = await deployment.host();
  const latch = await deployment.client();
  return { deployment, host, latch, calls: latch.actor(actor, "k") };
}

const projectionOf = (folds) =>
  defineProjection({ name: "items", initial: () => [], folds, reads: (items) => ({ all: () => items }) });

test("a failed command does not affect the others in its commit, and its reply names the broken rule", async () => {
  const act = (state) => {
    mutateState(state);
    return accept();
  };
  const { calls } = await start(basketWith({ act }));
  const sent = [[1], [2, "boom"], [3, "a Set"], [4]].map((items) => calls.add({ items }));
  const outcomes = await Promise.allSettled([...sent, calls.act()]);
  expect(outcomes.map(({ reason }) => reason?.code)).toEqual([
    undefined,
    "internal",
    "internal",
    undefined,
    undefined,
  ]);
  expect(outcomes[2].reason.message).toMatch(/holds a Set at inner.items\[2\].*must be plain JSON/);
  expect((await calls.get()).inner.items).toEqual([1, 4]);
});

describe("a log whose states are not JSON", () => {
  /** Writes the log with the plain-JSON check disabled, and then starts another host on it. */
  async function oldLogWith(items: string[]) {
    const actor = basketWith();
    const { deployment, host, latch, calls } = await start(actor);
    const unchecked = vi.spyOn(json, "assertPlainJson").mockImplementation(() => {});
    await calls.add({ items }).finally(() => unchecked.mockRestore());
    await host.stop();
    const next = await deployment.host({ snapshotAfterBytes: 1 });
    await latch.actor(actor, "other").add({ items: [1] });
    return { deployment, latch, calls, actor, next };
  }

  test("loads, and its snapshots restore the same states", async () => {
    const items = Object.keys(notJson).filter((name) => !["a function", "a URL"].includes(name));
    const { deployment, latch, calls, actor, next } = await oldLogWith(items);
    const [log] = await deployment.logsOf("shop");
    await expect.poll(async () => (await log.last())?.marks.snapshot).toBeDefined();
    await next.stop();
    await deployment.host();
    expect(await calls.count()).toMatchObject({ count: items.length });
    await expect(calls.add({ items: [1] })).rejects.toThrow(/must be plain JSON/);
    const seeded = await latch.follow(
      projectionOf((fold) => [fold(actor, { on: {}, seed: (all, state) => all.push(state.inner.items) })]),
    );
    expect(seeded.all()).toContainEqual(items.map((name) => notJson[name]()));
    expect(deployment.logged.filter(({ level }) => level === "warn")).toEqual([]);
  });

  test("loads even if a state cannot be snapshotted, and the host logs which state it is", async () => {
    const { deployment, calls } = await oldLogWith(["a URL"]);
    expect(await calls.count()).toMatchObject({ count: 1 });
    const cause = expect.stringMatching(
      /basket "k" in the tenant "default" holds a URL.*raise its `version`/,
    );
    await expect.poll(() => deployment.logged).toContainEqual(expect.objectContaining({ cause }));
  });
});

test("a follower stops at an asynchronous fold, and a subscriber cannot change another's model", async () => {
  const actor = basketWith();
  const { latch, calls } = await start(actor);
  const Added = async () => {
    throw new Error("later");
  };
  const late = await latch.follow(projectionOf((fold) => [fold(actor, { on: { Added } })]));
  const healthy = await latch.follow(
    projectionOf((fold) => [fold(actor, { on: { Added: (all, { item }) => all.push(item) } })]),
  );
  const change = firstValueFrom(healthy.changes);
  await calls.add({ items: [[1]] });
  (await change).data.item.push("spoilt");
  expect(healthy.all()).toEqual([[1]]);
  await expect
    .poll(() => firstValueFrom(late.status))
    .toMatchObject({ state: "stopped", error: { code: "projection_stopped" } });
});

describe("input that does not survive a JSON round trip", () => {
  const lossy = [
    new Date("nope"),
    Number.NaN,
    Number.NEGATIVE_INFINITY,
    Object(Number.NaN),
    new Set([1]),
    new Map(),
    new Uint8Array(1),
    /x/,
    Promise.resolve(1),
    [undefined],
    new Array(1),
    Date.now,
    Symbol("s"),
    1n,
    { toJSON: () => null },
    { toJSON: () => ({ at: Number.NaN }) },
  ];
  const toBasket = { actor: "basket", key: "k", command: "act" };
  const refusal = { code: "invalid_input", message: expect.stringMatching(/^data\.limits\[0\]\.until/) };
  const dataWith = (until) => ({ limits: [{ until }] });

  test("is refused by every call, by a prepare step's send and by the test kit", async () => {
    const actor = basketWith({
      prepare: ({ relay }, { send }) =>
        relay === undefined ? undefined : send({ ...toBasket, data: dataWith(lossy[relay]) }),
      act: (_, input, { prepared }) => accept().returning({ input, prepared }),
    });
    const { deployment, latch, calls } = await start(actor);
    const clientWithoutActors = await deployment.client({ actors: [] });
    for (const [relay, value] of lossy.entries()) {
      const data = dataWith(value);
      await expect(calls.act(data)).rejects.toMatchObject(refusal);
      await expect(latch.enqueue({ ...toBasket, data })).rejects.toMatchObject(refusal);
      expect(await clientWithoutActors.send({ ...toBasket, data })).toMatchObject({ error: refusal });
      expect((await calls.act({ relay }, { lane: "direct" })).prepared).toMatchObject({ error: refusal });
      expect(given(actor).when("act", data).refusal).toMatchObject(refusal);
      expect((await given(actor).whenAsync("act", { relay })).result.prepared).toMatchObject({
        error: refusal,
      });
    }

    class Terms {
      days = 1;
    }
    const valid = {
      at: new Date(0),
      url: new URL("https://a.example/"),
      terms: new Terms(),
      unset: undefined,
    };
    expect((await calls.act(valid)).input).toEqual(JSON.parse(JSON.stringify(valid)));
  });

  test("is refused on the wire, before a host forwards it", async () => {
    const { deployment } = await start();
    const plain = await plainClient(url, deployment.namespace);
    const body = Buffer.from(JSON.stringify({ ...toBasket, data: dataWith(0) }).replace(":0", ":1e999"));
    for (const send of [plain.direct, plain.queued])
      expect(await send(body)).toMatchObject({ error: refusal });
  });

  test("fails a reaction's attempt, and the retry receives the event unchanged", async () => {
    const actor = basketWith();
    const seen = [];
    const reaction = defineReaction({
      name: "relay",
      actor,
      on: {
        async Added({ item }, { send }) {
          seen.push(item.pop());
          if (seen.length === 1) await send({ ...toBasket, data: dataWith(Number.NaN) });
        },
      },
    });
    const { deployment, calls } = await start(actor, { reactions: [reaction] });
    await calls.add({ items: [["only"]] });
    await expect.poll(() => seen).toEqual(["only", "only"]);
    expect(deployment.logged).toContainEqual(expect.objectContaining({ cause: refusal.message }));
  });

  test("cannot clear a key's expiry or empty a pushed request, and a time in seconds is rejected", async () => {
    const { latch } = await start();
    const expiresAt = Date.now() + 60_000;
    const { id } = await latch.apiKeys.create({ name: "ci", scopes: [], expiresAt: new Date(expiresAt) });
    for (const bad of [new Date("nope"), Number.NaN, Math.floor(expiresAt / 1000), 253_402_300_799]) {
      const named = {
        code: "invalid_input",
        message: expect.stringMatching(/^data\.expiresAt: (is|looks like seconds)/),
      };
      await expect(latch.apiKeys.update(id, { expiresAt: bad })).rejects.toMatchObject(named);
      await expect(latch.apiKeys.rotate(id, { expiresAt: bad })).rejects.toMatchObject(named);
      await expect(latch.apiKeys.create({ name: "ci", scopes: [], expiresAt: bad })).rejects.toMatchObject(
        named,
      );
    }
    await expect(latch.apiKeys.create({ name: "ci", scopes: [], expiresAt: 3600 })).rejects.toThrow(
      /seconds/,
    );
    expect(await latch.apiKeys.get(id)).toMatchObject({ expiresAt });
    const parameters = new URLSearchParams({ code_challenge: "c" });
    await expect(latch.oauth.par.push({ clientId: "app", parameters })).rejects.toThrow(
      /data.parameters: is a URLSearchParams/,
    );
  });
});
