// Data that earlier releases stored must stay readable. If a test here fails, fix the code, never the fixture.

import { cpSync } from "node:fs";
import { promisify } from "node:util";
import { createLocalJWKSet, jwtVerify } from "jose";
import { beforeAll, describe, expect, test } from "vitest";
import { usageBucketOf } from "../../src/actors/api-keys/key-usage.js";
import { builtInActors } from "../../src/actors/index.js";
import { rateLimitStore } from "../../src/adapters/express-rate-limit.js";
import { sessionStore } from "../../src/adapters/express-session.js";
import { oidcAdapter } from "../../src/adapters/oidc-provider/index.js";
import { restoreIntoDataFolder } from "../../src/cli/operate/backup.js";
import { openConnection } from "../../src/client/latch.js";
import { ignore } from "../../src/engine/base/errors.js";
import { resolveSettings } from "../../src/engine/client/options.js";
import { Keyring } from "../../src/engine/keyring/keyring.js";
import { Vaults } from "../../src/engine/keyring/vaults.js";
import { isCurrent } from "../../src/engine/log/snapshot.js";
import { Connection } from "../../src/engine/protocol/connection.js";
import { apiKeyIndex, connect, readyFamilies, sessionTokenIndex } from "../../src/index.js";
import { builtInProjections } from "../../src/projections/index.js";
import { peerIndex } from "../../src/projections/peers/peer-index.js";
import { serve } from "../../src/server/index.js";
import { LogRange, logsOf } from "../../src/tools/audit/read/log-range.js";
import { ReplayedState } from "../../src/tools/audit/read/replayed-state.js";
import { checkAnchor } from "../../src/tools/audit/verify/anchor.js";
import { verifyArchive } from "../../src/tools/audit/verify/archive.js";
import { SnapshotCheck } from "../../src/tools/audit/verify/snapshot-check.js";
import { verifyLog } from "../../src/tools/audit/verify/verify.js";
import { codeOf, minuteMs, range } from "../engine/host/fixtures.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";
import {
  encryptionKey,
  fixtureNames,
  limiterOptions,
  masterKey,
  onNatsOf,
  readFixture,
  startClockAt,
} from "./fixture.js";
import { eventName, latestEvents, registry, rulesOf } from "./rules.js";

const tenYearsMs = 3653 * 24 * 60 * minuteMs;

function eventsIn(name: string) {
  return readFixture(name)
    .messagesOn("log")
    .flatMap(({ text }) => JSON.parse(text).entries)
    .flatMap((entry) => entry.events.map((event) => ({ actor: entry.actor, ...event })));
}

test("every version of every built-in event is in a fixture", () => {
  const stored = new Set(
    fixtureNames()
      .flatMap(eventsIn)
      .map(({ actor, type, v }) => eventName(actor, type, v)),
  );
  const defined = latestEvents.flatMap(({ actor, type, version }) =>
    range(version).map((index) => eventName(actor, type, index + 1)),
  );
  expect(defined).toContain("apiKey.Created v1");
  const remedy =
    "add them to test/format/workload.ts, and write a new fixture as docs/reference/stored-format.md says";
  expect(
    defined.filter((event) => !stored.has(event)),
    remedy,
  ).toEqual([]);
});

test("every built-in actor has state in a fixture's snapshots", () => {
  const stored = fixtureNames()
    .flatMap((name) => readFixture(name).messagesOn("snap"))
    .flatMap(({ text = "" }) =>
      Array.from(text.matchAll(/^\{"actor":"(\w+)".*\n\[/gm), ([, actor]) => actor),
    );
  expect(builtInActors.map(({ name }) => name).filter((name) => !stored.includes(name))).toEqual([]);
});

/** Serves a data folder. No webhook address is allowed, so the host never calls the fixture's endpoints. */
async function served(dataDir: string) {
  const problems: object[] = [];
  const record = (fields: object, message: string) => problems.push({ ...fields, message });
  const server = await serve({ dataDir, logger: { info: ignore, warn: record, error: record } });
  cleanUp(server.stop);
  expect(server.trouble()).toBeUndefined();
  const latch = await connect({ dataDir });
  cleanUp(() => latch.close());
  const send = (actor: string, command: string, more: object = {}) =>
    latch.send({ actor, command, ...more }, { lane: "direct" });
  return { latch, send, problems, keys: await latch.follow(apiKeyIndex) };
}

describe.each(fixtureNames())("%s", (name) => {
  const fixture = readFixture(name);
  const { facts } = fixture;
  const trust = () => ({ anchors: [checkAnchor(facts.anchor, "the anchor")] });
  let original: string;
  beforeAll(async () => {
    original = await fixture.dataDir();
  });

  function copy(): string {
    const dataDir = tempFolder();
    cpSync(original, dataDir, { recursive: true });
    return dataDir;
  }

  async function expectValidLog(connection: Connection) {
    const findings = await verifyLog(connection, trust(), ignore);
    expect(findings.filter(({ fault }) => fault)).toEqual([]);
    expect(findings.filter(({ anchoredTo }) => anchoredTo > 0)).toHaveLength(facts.anchor.partitions.length);
  }

  /** Checks the state that never expires. */
  async function expectPermanentState({ latch, send, keys }: Awaited<ReturnType<typeof served>>) {
    expect(keys.verify(facts.apiKey)).toMatchObject({
      valid: true,
      key: { name: "live", scopes: ["jobs:read"] },
    });
    expect(keys.verify(facts.lateApiKey)).toMatchObject({ valid: true });
    expect(keys.verify(facts.revokedApiKey)).toMatchObject({ valid: false, reason: "revoked" });
    const records = latch.records({ encryptionKey });
    expect((await records.get(readyFamilies.mfa_secrets, "ada")).value).toEqual({ seed: "a test seed" });
    const link = await records.get(readyFamilies.oauth_links, ["github", 42]);
    expect(link.value).toEqual({ at: new Date(0), bytes: Buffer.from("b"), big: 1n });
    const client = await oidcAdapter(latch, { encryptionKey })("Client").find("kept");
    expect(client).toMatchObject({ client_secret: "a test secret" });
    const usage = await send("keyUsage", "get", { key: usageBucketOf(facts.use.id) });
    expect(usage.result.uses).toContainEqual(facts.use);
    expect((await send("sharding", "get")).result).toMatchObject({ currentGeneration: 3 });
    const made = await latch.apiKeys.create({ name: "new", scopes: [] }, { until: "everywhere" });
    expect(keys.verify(made.secret)).toMatchObject({ valid: true });
  }

  async function expectQueuesApplied({ keys }: Awaited<ReturnType<typeof served>>) {
    const reasons = () => facts.awaitingRevocation.map((secret: string) => keys.verify(secret).reason);
    await expect.poll(reasons).toEqual(["revoked", "revoked", "revoked"]);
  }

  test("each stored event still matches its schema, with no extra fields", () => {
    for (const { actor, type, v, data } of eventsIn(name)) {
      const { vocabulary } = registry.actor(actor);
      const current = vocabulary.upcast(type, v, data);
      expect(vocabulary.types.get(type).schema.parse(current), `${actor}.${type}`).toEqual(current);
    }
  });

  test("its event shapes, placements and digests match this release", async () => {
    const current = await onNatsOf(copy(), rulesOf);
    // Only the latest version keeps its schema. The test before this one covers the earlier ones.
    const superseded = latestEvents.flatMap(({ actor, type, version }) =>
      range(version - 1).map((index) => eventName(actor, type, index + 1)),
    );
    const names = Object.keys(fixture.rules).filter((rule) => !superseded.includes(rule));
    const pick = (rules: Record<string, string>) => names.map((rule) => `${rule}: ${rules[rule]}`);
    expect(pick(current)).toEqual(pick(fixture.rules));
  });

  test("its queues hold one unapplied command of each kind: routed, forwarded and unrouted", () => {
    const applied = fixture.messagesOn("log").flatMap(({ text }) => JSON.parse(text).entries);
    const isApplied = (text: string) =>
      applied.some(({ command, key }) => command === "revoke" && text.includes(`"${key}"`));
    const waiting = fixture
      .messagesOn("cmd")
      .filter(({ text }) => text.includes('"revoke"') && !isApplied(text));
    expect(waiting.map(({ subject }) => subject.replace(/\.1\.access\..*/, ".routed")).sort()).toEqual([
      "latchlog.cmd._host.routed",
      "latchlog.cmd.admin",
      "latchlog.cmd.admin.routed",
    ]);
  });

  test("its chains verify, its snapshots equal a replay, and its sealed values open", async () => {
    startClockAt(facts.writtenAt + minuteMs);
    await onNatsOf(copy(), async (js) => {
      const connection = await Connection.open(js, "admin");
      await expectValidLog(connection);
      const scope = { registry, tenant: undefined };
      let trimmed = 0;
      for (const log of logsOf(js, connection.deployment)) {
        const logRange = await LogRange.open(log);
        const [replayed, snapshot] = [
          await ReplayedState.begin(logRange, scope),
          await SnapshotCheck.load(logRange, scope),
        ];
        let report = snapshot instanceof SnapshotCheck ? undefined : snapshot;
        for await (const commit of logRange.commits()) {
          replayed.apply(commit);
          if (commit.counter === logRange.checkpoints.snapshot.at.counter)
            report ??= snapshot.compareWith(replayed);
        }
        // An actor whose state has changed its shape must have raised its version.
        const verdict = isCurrent(logRange.checkpoints.snapshot, registry.actors.values())
          ? "agrees"
          : "outdated";
        expect(report, log.partition.name).toMatchObject({ verdict, remarks: [] });
        if ((await js.next(log.location, 1)).seq > logRange.start.seq && logRange.checkpoints.base) trimmed++;
      }
      expect(trimmed).toBeGreaterThan(0);

      const keyring = new Keyring(js, masterKey);
      const vault = new Vaults(keyring, await keyring.hostKeys(connection.deployment)).of("default");
      const secretOf = (type: string) =>
        eventsIn(name).find((event) => event.actor === "integration" && event.type === type).data.secret;
      expect(String(await vault.unseal(secretOf("Rotated")))).toBe(facts.webhookSecret);
      await expect(vault.unseal(secretOf("Retired"))).rejects.toMatchObject({ code: "key_missing" });
      await connection.close();
    });
  });

  test("a host serves it a minute later, and everything that it issued is still valid", async () => {
    startClockAt(facts.writtenAt + minuteMs);
    const dataDir = copy();
    const running = await served(dataDir);
    const { latch, send, keys } = running;
    await expectQueuesApplied(running);
    await expectPermanentState(running);
    await keys.waitFor(facts.position);
    for await (const { subject } of latch.revocations.watch({
      namespace: "crm",
      after: facts.cursorAfterFirst,
    })) {
      expect(subject).toBe("second");
      break;
    }
    for (const projection of builtInProjections) await (await latch.follow(projection)).close();

    expect((await latch.follow(sessionTokenIndex)).verify(facts.sessionToken)).toMatchObject({ valid: true });
    expect(await latch.sessions.verify(facts.session)).toMatchObject({
      userId: "ada",
      data: { theme: "dark" },
    });
    for (const token of [facts.refreshToken, facts.refreshTokenOfGeneration1]) {
      expect(await latch.oauth.refreshTokens.rotate(token, { clientId: "app" })).toMatchObject({
        userId: "ada",
      });
    }
    const store = sessionStore(latch);
    expect(await promisify(store.get.bind(store))(facts.webSessionId)).toMatchObject({ userId: "ada" });
    const deviceCodes = oidcAdapter(latch, { encryptionKey })("DeviceCode");
    expect(await deviceCodes.findByUserCode("KEPT")).toMatchObject({ grantId: "kept" });
    expect(await rateLimitStore(latch, limiterOptions).get("192.0.2.1")).toMatchObject({ totalHits: 1 });
    expect((await latch.follow(peerIndex)).resolveToken("kept")).toMatchObject({ id: "kept" });
    expect(codeOf(await send("samlAssertion", "record", { data: facts.saml }))).toBe("replay");
    const stolen = await send("tokenRevocation", "check", { data: { jti: "stolen" } });
    expect(stolen.result).toEqual({ revoked: true });
    // These depend on keys that are derived from the deployment's keys.
    expect(await latch.send(facts.remembered.request)).toEqual(facts.remembered.reply);
    expect(codeOf(await send("challenge", "consume", facts.challenge))).toBe("ok");
    expect(codeOf(await send("samlRequest", "consume", { data: facts.saml }))).toBe("already_used");
    const typed = { userCode: facts.userCode, typedBy: "ada" };
    expect(await latch.oauth.devices.review(typed)).toMatchObject({ clientId: "app" });
    // These depend on a key's placement: in an earlier generation, by a salt, and by hash in a compaction snapshot.
    for (const [clientId, jti] of [
      ["app", "before"],
      ["busy", "salted"],
    ]) {
      expect(codeOf(await send("dpopJti", "record", { data: { clientId, jti, ttlSeconds: 60 } }))).toBe(
        "replay",
      );
    }
    const hits = { key: "monthly", data: { limit: 10, by: 4, windowSeconds: 31 * 86_400 } };
    expect(codeOf(await send("rateWindow", "increment", hits))).toBe("rate_limited");

    const published = (await send("keyManager", "get")).result.keys.map(({ publicKey }) => publicKey);
    const { jwt } = (await send("keyManager", "sign", { data: { claims: { sub: "ada" } } })).result;
    for (const each of [facts.jwt, jwt]) {
      expect((await jwtVerify(each, createLocalJWKSet({ keys: published }))).payload.sub).toBe("ada");
    }
    const connection = await openConnection(resolveSettings({ dataDir }));
    cleanUp(() => connection.close());
    await expectValidLog(connection);
    expect(running.problems).toEqual([]);
  });

  test("a host serves it ten years later, when its tokens and its JWT key have expired", async () => {
    startClockAt(facts.writtenAt + tenYearsMs);
    const running = await served(copy());
    await expectQueuesApplied(running);
    await expectPermanentState(running);
    expect(await running.latch.sessions.verify(facts.session)).toBeUndefined();
    const createdAt = async () => (await running.send("keyManager", "get")).result.keys[0].createdAt;
    await expect.poll(createdAt).toBeGreaterThan(facts.writtenAt + tenYearsMs);
    expect(running.problems).toEqual([]);
  });

  test("its backup is restored, and its audit archive verifies", async () => {
    startClockAt(facts.writtenAt + tenYearsMs);
    const dataDir = tempFolder();
    const { jwtKeys } = await restoreIntoDataFolder(fixture.pathOf("backup"), dataDir, { masterKey });
    const running = await served(dataDir);
    await expectPermanentState(running);
    expect((await running.send("keyManager", "get")).result.keys).toMatchObject([
      { publicKey: { kid: jwtKeys[0].kid } },
    ]);
    const { findings } = await verifyArchive(fixture.pathOf("archive"), trust(), ignore);
    expect(findings.map(({ fault }) => fault)).toEqual(facts.anchor.partitions.map(() => undefined));
  });
});
