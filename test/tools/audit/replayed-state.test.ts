import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import { openConnection } from "../../../src/client/latch.js";
import { changeSharding } from "../../../src/client/sharding/sharding.js";
import { resolveSettings } from "../../../src/engine/client/options.js";
import {
  accept,
  command,
  defineActor,
  defineEvents,
  defineGroup,
  defineProjection,
  dpopJti,
  grants,
  peer,
  readAudit,
  readyFamilies,
  tokenRevocation,
} from "../../../src/index.js";
import { builtInProjections } from "../../../src/projections/index.js";
import { stateAt } from "../../../src/tools/audit/read/state.js";
import { rebuild } from "../../../src/tools/audit/verify/rebuild.js";
import { root, runCli } from "../../support/cli.js";
import { deploymentOn } from "../../support/deployment.js";
import { cleanUp, startTestNats, tempFolder } from "../../support/nats/servers.js";

const events = defineEvents("jar", { Added: z.object({ forMs: z.int() }) });

/** `step` stands for a change to `evolve` between two releases. */
const jarOf = ({ step = 1, expires = false, version = 1 } = {}) =>
  defineActor({
    events,
    version,
    group: defineGroup({ name: "jars", placement: "tenant" }),
    per: "key",
    lifecycle: createMachine({
      initial: "absent",
      states: { absent: { on: { Added: "used" } }, used: { on: { Added: "used" } } },
    }),
    create: { Added: ({ forMs }, { time }) => ({ coins: step, until: time + forMs }) },
    evolve: { Added: (state) => ({ ...state, coins: state.coins + step }) },
    expiresAt: expires ? (state) => state.until : undefined,
    commands: {
      add: command.upsert({
        input: z.object({ forMs: z.int().default(3_600_000) }),
        decide: (_, input) => accept(events.Added(input)),
      }),
    },
  });

const addCoins = (model, { coins }) => {
  model.coins += coins;
};

const totalOf = (jar, seed = addCoins) =>
  defineProjection({
    name: "total",
    initial: () => ({ coins: 0 }),
    folds: (fold) => [
      fold(jar, { on: { Added: (model) => addCoins(model, { coins: 1 }) }, seed: seed ?? undefined }),
    ],
    reads: (model) => ({ coins: () => model.coins }),
  });

let servers: string;

beforeAll(async () => {
  servers = (await startTestNats()).url;
});

async function start(jar = jarOf(), settings = {}) {
  const deployment = deploymentOn(servers, { actors: [jar], snapshotAfterBytes: 1, ...settings });
  const running = await deployment.host();
  const latch = await deployment.client();
  const connectOptions = { servers, namespace: deployment.namespace };
  const connection = await openConnection(resolveSettings(connectOptions));
  cleanUp(() => connection.close());
  const marksOf = async (group: string) => (await deployment.commitsOf(group)).map(({ marks }) => marks);

  /** Repeats `more` until a snapshot covers all the earlier commits. */
  async function snapshotted(group: string, more: () => Promise<{ position: string }>) {
    const counter = Number((await more()).position.split(":").at(-1));
    while (!(await marksOf(group)).some(({ snapshot }) => snapshot?.at.counter >= counter)) await more();
  }

  return {
    ...deployment,
    running,
    latch,
    connectOptions,
    marksOf,
    snapshotted,
    add: (key: string, data = {}, options = {}) => latch.actor(jar, key).add(data, options),
    state: (key: string, at?: number, actor = "jar") =>
      stateAt(connection, { actors: [jar], actor, tenant: "default", key, at }, () => {}),
    rebuild: (projection) => rebuild(connection, { projection, actors: [], tenant: undefined }, () => {}),
  };
}

const verdictsOf = ({ partitions }) =>
  partitions.map(({ snapshot }) => snapshot.verdict).filter((verdict) => verdict !== "none");

describe("a state at a given time", () => {
  test("reflects the commits up to that time, and expiry as of that time", async () => {
    const { add, state } = await start(jarOf({ expires: true }));
    const { position } = await add("a", { forMs: 1 });
    await add("b");
    const createdAt = (await state("b")).changedAt;
    await expect.poll(() => Date.now() > createdAt + 1).toBe(true);
    await add("b");
    expect((await state("b", createdAt - 1)).state).toBeUndefined();
    expect((await state("b", createdAt)).state).toMatchObject({ coins: 1 });
    expect((await state("b")).state).toMatchObject({ coins: 2 });

    const gone = await state("a");
    expect(gone).toMatchObject({ state: undefined, expiresAt: gone.changedAt + 1, position });
    expect((await state("a", gone.changedAt)).state).toMatchObject({ coins: 1 });
    await expect(state("a", Date.now() + 60_000)).rejects.toMatchObject({ code: "invalid_time" });
  });

  test("is found for a row of a per-shard actor, whichever shard has it", async () => {
    const { latch, state } = await start();
    for (const clientId of ["a", "b", "c"]) {
      const { expiresAt, position } = await latch
        .actor(dpopJti)
        .record({ clientId, jti: "j", ttlSeconds: 60 });
      const found = await state(JSON.stringify([clientId, "j"]), undefined, "dpopJti");
      expect(found).toMatchObject({ state: found.changedAt, expiresAt, position });
    }
  });
});

describe("a rebuild", () => {
  test("finds each built-in projection the same from snapshots as from the log", async () => {
    const { latch, snapshotted, rebuild } = await start();
    const keys = await Promise.all(
      Array.from({ length: 150 }, (_, i) => latch.apiKeys.create({ name: `k${i}`, scopes: [`s${i}`] })),
    );
    await Promise.all(keys.slice(100).map(({ id }) => latch.apiKeys.revoke(id)));
    await latch.apiKeys.update(keys[0].id, { scopes: ["other"] });
    await latch.actor(peer, "p").put({ fingerprints: [], tokenHash: "a".repeat(64), scopes: ["a"] });
    await snapshotted("access", () => latch.apiKeys.create({ name: "more", scopes: [] }));
    const rules = [{ tenants: ["*"], actors: ["peer"], commands: ["*"] }];
    await snapshotted("control", () => latch.actor(grants, "svc").put({ rules }));
    await latch.apiKeys.revoke(keys[1].id);
    await snapshotted("records", () => latch.records().put(readyFamilies.identities, "ada", {}));
    // In two generations, so that the snapshots hold a plan too.
    for (const totalShards of [20, 7]) {
      await changeSharding(latch, { command: "migrate", data: { groups: { vc: { totalShards } } } });
      const revocation = { jti: `j-${totalShards}`, expiresAt: Date.now() + 3_600_000 };
      await snapshotted("random-high-rps", () => latch.actor(tokenRevocation).revoke(revocation));
      await snapshotted("random-medium-rps", () => latch.sessions.create({ userId: "ada" }));
    }
    for (const projection of builtInProjections) {
      const rebuilt = await rebuild(projection);
      expect(rebuilt, projection.name).toMatchObject({ agrees: true, model: { verdict: "the same" } });
      expect(new Set(verdictsOf(rebuilt))).toEqual(new Set(["agrees"]));
    }
  });

  test("distinguishes a snapshot that disagrees from one that is outdated or lost, and from a wrong seed", async () => {
    const { add, snapshotted, rebuild, running, js, names } = await start();
    await add("a");
    await snapshotted("jars", () => add("a"));
    await running.stop();
    expect(await rebuild(totalOf(jarOf()))).toMatchObject({ agrees: true, model: { verdict: "the same" } });

    const changed = await rebuild(totalOf(jarOf({ step: 2 })));
    expect(changed.agrees).toBe(false);
    expect(changed.partitions.flatMap(({ snapshot }) => snapshot.remarks)).toEqual([
      'jar "a" in "default" differs from the log',
    ]);

    const misseeded = await rebuild(totalOf(jarOf(), (model) => addCoins(model, { coins: 1 })));
    expect(misseeded).toMatchObject({
      agrees: false,
      model: { verdict: "different", why: "see model.coins" },
    });
    expect(verdictsOf(misseeded)).toEqual(["agrees"]);
    expect((await rebuild(totalOf(jarOf(), null))).model.verdict).toBe("not compared");

    const raised = await rebuild(totalOf(jarOf({ step: 2, version: 2 })));
    expect([raised.agrees, verdictsOf(raised)]).toEqual([true, ["outdated"]]);
    await (await js()).purge({ stream: names.stream("snap"), subject: names.subject("snap", ">") });
    const without = await rebuild(totalOf(jarOf()));
    expect([without.agrees, verdictsOf(without)]).toEqual([true, ["lost"]]);
  });

  test("takes expiry into account, and misses no row on either side", async () => {
    const { add, snapshotted, rebuild, running, state } = await start(jarOf({ expires: true }));
    await add("brief", { forMs: 1 });
    await expect.poll(async () => (await state("brief")).state).toBeUndefined();
    await add("long");
    await snapshotted("jars", () => add("long"));
    await running.stop();
    expect(verdictsOf(await rebuild(totalOf(jarOf({ expires: true }))))).toEqual(["agrees"]);
    const remarksWith = async (jar) =>
      (await rebuild(totalOf(jar))).partitions.flatMap(({ snapshot }) => snapshot.remarks);
    expect(await remarksWith(jarOf())).toContain('jar "brief" in "default" is missing from the snapshot');
    expect(await remarksWith({ ...jarOf(), expiresAt: () => 0 })).toEqual([
      'jar "long" in "default" is not in the log',
    ]);
  });

  test("exits with 1 on a disagreement", async () => {
    const { latch, snapshotted, namespace } = await start();
    await snapshotted("control", () => latch.send({ actor: "version", command: "next" }));
    const file = join(tempFolder(), "changed.mjs");
    writeFileSync(
      file,
      `import { defineProjection, version } from ${JSON.stringify(join(root, "dist/index.js"))};
       const changed = { ...version, evolve: { Advanced: (state) => ({ ...state, version: -1 }) } };
       const folds = (fold) => [fold(changed, { on: {} })];
       export default [defineProjection({ name: "mine", initial: () => ({}), folds, reads: () => ({}) })];`,
    );
    const run = await runCli([
      "rebuild",
      "mine",
      "--actors",
      file,
      "--servers",
      servers,
      "--namespace",
      namespace,
    ]);
    expect(run).toMatchObject({ code: 1, stderr: expect.stringMatching(/^latchlog: snapshot_disagrees: /) });
    expect(run.stdout).toContain('version in "default" differs from the log');
  });
});

test("a trimmed log is replayed from its compaction snapshot, and an earlier time is an error", async () => {
  const jar = jarOf();
  const { add, state, rebuild, marksOf, connectOptions } = await start(jar, { retention: { jars: 1 } });
  // A commit stays until its command's deadline has safely passed.
  await add("a", {}, { deadline: Date.now() + 3000 });
  await expect
    .poll(async () => (await marksOf("jars")).some(({ base }) => base), { interval: 250 })
    .toBe(true);
  const { position } = await add("a");

  const notices = [];
  const positions = [];
  for await (const entry of readAudit({ onNotice: (notice) => notices.push(notice) }, connectOptions)) {
    positions.push(entry.position);
  }
  expect(positions).toEqual([position]);
  expect(notices).toMatchObject([{ kind: "trimmed" }]);
  expect((await state("a", notices[0].time)).state).toMatchObject({ coins: 1 });
  expect((await state("a")).state).toMatchObject({ coins: 2 });
  await expect(state("a", notices[0].time - 1)).rejects.toMatchObject({ code: "log_trimmed" });

  const rebuilt = await rebuild(totalOf(jar));
  expect(rebuilt).toMatchObject({ agrees: true, events: 1 });
  expect(rebuilt.partitions.filter(({ base }) => base > 0)).toHaveLength(1);
  await expect(rebuild(totalOf(jar, null))).rejects.toThrow("`seed`");
});
