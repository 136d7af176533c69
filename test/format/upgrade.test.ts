// Simulates a later release. Its additions must work in an existing deployment, and this release must refuse
// its data with a clear error. Built-in actors have no privileges, so user-defined actors stand in for new ones.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import { Codec } from "../../src/client/records/codec.js";
import { ignore } from "../../src/engine/base/errors.js";
import { Follower } from "../../src/engine/follower/follower.js";
import { unwrapKey } from "../../src/engine/keyring/keyring.js";
import { readFence } from "../../src/engine/log/fence.js";
import {
  accept,
  command,
  defineActor,
  defineEvents,
  defineGroup,
  LatchlogError,
  readyFamilies,
  versions,
} from "../../src/index.js";
import { planIndex } from "../../src/projections/sharding/plan-index.js";
import { checkAnchor } from "../../src/tools/audit/verify/anchor.js";
import { verifyArchive } from "../../src/tools/audit/verify/archive.js";
import { checkBackup } from "../../src/tools/backup/index.js";
import { startEmbedded } from "../../src/tools/embedded/index.js";
import { codeOf, oneRegion } from "../engine/host/fixtures.js";
import { deploymentOn } from "../support/deployment.js";
import { cleanUp, startTestNats, tempFolder } from "../support/nats/servers.js";
import { masterKey, readFixture } from "./fixture.js";

let url: string;
beforeAll(async () => {
  ({ url } = await startTestNats());
});

const first = z.object({});
const second = versions(first).next(z.object({ by: z.int() }), () => ({ by: 1 }));

/** An actor that counts its commands. It emits the last event in `schemas`. */
function counter(name: string, group: object, schemas: object = { Counted: first }) {
  const [events, types] = [defineEvents(name, schemas), Object.keys(schemas)];
  const each = (value: unknown) => Object.fromEntries(types.map((type) => [type, value]));
  return defineActor({
    events,
    group: defineGroup(group),
    per: "key",
    lifecycle: createMachine({
      initial: "absent",
      states: { absent: { on: each("on") }, on: { on: each("on") } },
    }),
    create: each(({ by = 1 }) => ({ count: by })),
    evolve: each(({ count }, { by = 1 }) => ({ count: count + by })),
    commands: {
      count: command.upsert({
        input: z.strictObject({ by: z.int().optional() }),
        decide: (state, data) => accept(events[types.at(-1)](data)).returning({ before: state?.count ?? 0 }),
      }),
    },
  });
}

const count = (actor: string, data = {}) => ({ actor, key: "k", command: "count", data });
const control = { name: "control", placement: "tenant" };

/** Simulates a leader election on the routing stream while a host starts. */
function failFirstReadOfPlans(): void {
  const start = Follower.start.bind(Follower);
  let attempts = 0;
  const spy = vi.spyOn(Follower, "start").mockImplementation(async (connection, spec) => {
    if (spec.projection === planIndex && attempts++ === 0)
      throw new LatchlogError("unavailable", "no leader");
    return start(connection, spec);
  });
  cleanUp(() => spy.mockRestore());
}

describe("a later release", () => {
  test("adds a group while an earlier host and client keep working", async () => {
    const deployment = deploymentOn(url, { layout: oneRegion });
    const [earlier, latch] = [await deployment.host(), await deployment.client()];
    await latch.send({ actor: "version", command: "next" });
    await deployment.host({ actors: [counter("later", { name: "later", placement: "hashed" })] });
    await expect.poll(earlier.trouble).toBeUndefined();
    await earlier.stop();
    expect(await latch.send(count("later"))).toMatchObject({ result: { before: 0 } });
    expect(await latch.send({ actor: "version", command: "next" })).toMatchObject({ result: { version: 2 } });
    // A rollback leaves the group intact but unserved.
    expect((await deployment.host()).trouble()).toBeUndefined();
    expect(await deployment.entriesOf("later")).toHaveLength(1);
  });

  test.each([
    { history: "is new", lane: "direct", generation: 2 },
    { history: "went unserved after a rollback", lane: "queued", generation: 3 },
  ])("has a sharded group that $history, and so missed a reshard", async ({ lane, generation }) => {
    const deployment = deploymentOn(url, { layout: oneRegion });
    const later = { actors: [counter("later", { name: "later", placement: "sharded" })] };
    const firstHost = await deployment.host(generation === 3 ? later : {});
    const latch = await deployment.client({ lane });
    const sharding = async (name: string, data = {}) =>
      expect(codeOf(await latch.send({ actor: "sharding", command: name, data }))).toBe("ok");
    const reshardOn = async (host: typeof firstHost, from: number) => {
      await sharding("migrate", { groups: { vc: { totalShards: from + 1 } } });
      await sharding("retire", { generation: from });
      const reactions = async () => (await latch.status()).partitions.flatMap((each) => each.reactions);
      await expect.poll(async () => (await reactions()).filter(({ lag }) => lag > 0)).toEqual([]);
      await host.stop();
    };
    await reshardOn(firstHost, 1);
    if (generation === 3) await reshardOn(await deployment.host(), 2);

    failFirstReadOfPlans();
    await deployment.host(later);
    await latch.send(count("later"));
    // Any change installs the shard plan in every group. After that, no lookup goes to a retired generation.
    await sharding("settle");
    expect(await latch.send(count("later"))).toMatchObject({ result: { before: 1 } });
    const shards = (await deployment.entriesOf("later")).flatMap(({ actor, shard }) =>
      actor === "later" ? shard : [],
    );
    expect(shards).toEqual([expect.stringMatching(`^${generation}:`), shards[0]]);
  });

  test.each([
    [
      "an actor",
      [counter("old", control), counter("added", control)],
      "added",
      /lacks the actor "added"; upgrade/,
    ],
    [
      "an event",
      [counter("old", control, { Counted: first, Added: first })],
      "old",
      /no event "Added" .*upgrade/,
    ],
    ["a version", [counter("old", control, { Counted: second })], "old", /"Counted" of version 2; upgrade/],
  ])(
    "adds %s to a group, and once it is used an earlier host refuses to serve that group",
    async (_, actors, used, refusal) => {
      const deployment = deploymentOn(url, {
        layout: oneRegion,
        actors: [counter("old", control)],
        snapshotAfterBytes: 1,
      });
      const earlier = await deployment.host();
      const latch = await deployment.client();
      await latch.send(count("old"));
      const [log] = (await deployment.commitsOf("control")).filter(({ entries }) => entries.length > 0);
      const last = async () => (await deployment.commitsOf("control")).at(-1);
      await expect
        .poll(async () => (await last()).marks.snapshot?.at.counter)
        .toBeGreaterThanOrEqual(log.counter);
      await earlier.stop();

      const later = await deployment.host({ actors, snapshotAfterBytes: 2 ** 30 });
      expect(await latch.send({ actor: "old", key: "k", command: "get" })).toMatchObject({
        result: { count: 1 },
      });
      expect(codeOf(await latch.send(count(used, { by: 2 })))).toBe("ok");
      await later.stop();
      const before = await last();
      const rolledBack = await deployment.host().then(
        (host) => host.trouble(),
        ({ message }) => message,
      );
      expect(rolledBack).toMatch(refusal);
      expect((await last()).hash).toBe(before.hash);
    },
  );
});

describe("data in a later format is refused with newer_format", () => {
  const fixture = readFixture("format-1");
  const later = (text: string | Buffer) =>
    Buffer.from(String(text).replace('"format":1', '"format":3,"new":true'));
  const laterFile = (name: string) => {
    const path = join(tempFolder(), name);
    writeFileSync(path, later(fixture.bytesOf(name)));
    return path;
  };
  const { anchor } = fixture.facts;

  test.each<[string, () => unknown]>([
    ["a key", () => unwrapKey("id", later(fixture.messagesOn("key")[0].text), masterKey)],
    ["a backup", () => checkBackup(laterFile("backup"), masterKey)],
    ["an anchor", () => checkAnchor({ ...anchor, format: 3 }, "the anchor")],
    ["an audit archive", () => verifyArchive(laterFile("archive"), { publicKey: anchor.key.x }, ignore)],
    [
      "a secret record",
      () =>
        new Codec("t", {}).record(readyFamilies.mfa_secrets, ["k"], { value: { $encrypted: { format: 3 } } }),
    ],
    [
      "a data folder",
      () => {
        const dataDir = tempFolder();
        writeFileSync(join(dataDir, "format.json"), '{"format":3}');
        return startEmbedded({ dataDir });
      },
    ],
  ])("%s", async (_, read) => {
    await expect((async () => read())()).rejects.toMatchObject({
      code: "newer_format",
      message: expect.stringMatching(/format 3.*upgrade/),
    });
  });

  test("a fence, and a forwarded command, which stays in its queue", async () => {
    const deployment = deploymentOn(url, { layout: oneRegion });
    await deployment.host();
    const [js, [log], [other]] = [
      await deployment.js(),
      await deployment.logsOf("control"),
      await deployment.logsOf("vc"),
    ];
    const queue = js.names.queue(log.partition, "_host");
    const seq = await js.publish(queue.subject, '{"format":3}');
    await expect
      .poll(() => deployment.logged)
      .toContainEqual(expect.objectContaining({ code: "newer_format", partition: log.partition.name }));
    expect((await js.last(queue)).seq).toBe(seq);
    await js.publish(js.names.register("fence", other.partition.name).subject, '{"format":3}');
    await expect(readFence(other)).rejects.toMatchObject({ code: "newer_format" });
  });
});
