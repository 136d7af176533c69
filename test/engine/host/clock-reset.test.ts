// The hosts' clock and NATS's are both a day ahead for a while, as they are when they share a machine.

import { beforeAll, expect, test } from "vitest";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { parseToken } from "../../../src/actors/shared/proof.js";
import { newTokenSecret } from "../../../src/client/shared/tokens.js";
import { dpopJti, revokedTokens, sessionIndex } from "../../../src/index.js";
import { readAudit } from "../../../src/tools/audit/read/entries.js";
import { callCli } from "../../support/cli.js";
import { deploymentOn } from "../../support/deployment.js";
import { outcomeOf, statusOf } from "../../support/followers.js";
import { startTestNats } from "../../support/nats/servers.js";
import { codeOf, hostClock, minuteMs, oneRegion, plainClient } from "./fixtures.js";

let server: NatsNode;
beforeAll(async () => {
  server = await startTestNats();
});

const dayMs = 1440 * minuteMs;
const proof = { clientId: "app", jti: "once", ttlSeconds: 600 };
const reset = { actor: "_clock", command: "reset" };

async function setUp() {
  const clock = hostClock();
  const deployment = deploymentOn(server.url, { layout: oneRegion, snapshotAfterBytes: 1 });
  const host = await deployment.host();
  const latch = await deployment.client();
  const [short, long] = await Promise.all(
    [3600, 7 * 86_400].map((ttlSeconds) => latch.sessions.create({ userId: "ada", ttlSeconds })),
  );
  await latch.actor(dpopJti).record(proof);
  const revocation = { jti: "stolen", expiresAt: Date.now() + 60 * minuteMs };
  await latch.send({ actor: "tokenRevocation", command: "revoke", data: revocation });
  return { clock, deployment, host, latch, short, long };
}

async function expectProperLifetimes(latch) {
  const { token, expiresAt } = await latch.sessions.create({ userId: "bo", ttlSeconds: 600 });
  expect(Math.abs(expiresAt - Date.now() - 600_000)).toBeLessThan(minuteMs);
  expect(await latch.sessions.verify(token)).toBeDefined();
  await expect(latch.actor(dpopJti).record(proof)).rejects.toMatchObject({ code: "replay" });
  return token;
}

test.each(["restarted", "running"])(
  "a %s host recovers automatically if it decided no command while the clock was ahead",
  async (how) => {
    const { clock, deployment, host, latch, short } = await setUp();
    const sessions = await latch.follow(sessionIndex);
    if (how === "restarted") await host.stop();
    clock.advance(dayMs);
    const ahead = how === "restarted" ? await deployment.host() : host;
    const js = await deployment.js();
    const fenceOf = async (group) =>
      JSON.parse((await js.last(js.names.register("fence", `1.${group}.enam.0`))).data);
    await expect
      .poll(async () => (await fenceOf("random-high-rps")).time)
      .toBeGreaterThan(Date.now() + dayMs / 2);
    if (how === "restarted") await ahead.stop();
    clock.advance(-dayMs);
    const serving = how === "restarted" ? await deployment.host() : host;

    const token = await expectProperLifetimes(latch);
    await expect.poll(serving.trouble).toBeUndefined();
    expect(await latch.sessions.verify(short.token)).toBeDefined();
    expect(outcomeOf(await sessions.verifyFresh(token))).toBe("valid");
    await serving.stop();
    await deployment.host();
    expect(await latch.sessions.verify(short.token)).toBeDefined();
    const stored = (await deployment.commitsOf("random-high-rps")).map(({ data }) => JSON.parse(data).time);
    expect(stored, "released readers refuse a time that goes back").toEqual(stored.toSorted());
  },
);

test("if commands were decided while the clock was ahead, the health check says so and an audited clock reset fixes it", async () => {
  const { clock, deployment, host, latch, short, long } = await setUp();
  const [sessions, revoked] = await Promise.all([latch.follow(sessionIndex), latch.follow(revokedTokens)]);
  const plain = await plainClient(server.url, deployment.namespace);
  clock.advance(dayMs);
  const replies = await plain.direct([
    // This refusal leaves no entry, so the sessions' partition needs no operator.
    { actor: "session", key: short.id, command: "end", data: { proof: parseToken(short.token).proof } },
    { actor: "dpopJti", command: "record", data: { ...proof, jti: "other" } },
    { actor: "tokenRevocation", command: "revoke", data: { jti: "b", expiresAt: Date.now() + 2 * dayMs } },
  ]);
  expect(replies.map(codeOf).slice(1)).toEqual(["ok", "ok"]);
  await host.stop();
  clock.advance(-dayMs);

  const [next] = await Promise.all([deployment.host(), deployment.host()]);
  const waiting = async () => (await latch.status()).partitions.filter(({ owner }) => !owner);
  await expect.poll(waiting).toMatchObject(Array(2).fill({ problem: expect.stringMatching(/clock reset/) }));
  expect(next.trouble()).toMatch(/dated .* in the future.*latchlog clock reset/);
  const queued = plain.queued({
    actor: "tokenRevocation",
    command: "revoke",
    data: { jti: "c", expiresAt: Date.now() + minuteMs },
  });
  const unauthorised = await plainClient(server.url, deployment.namespace, "stranger");
  expect(codeOf(await unauthorised.direct(reset))).toBe("forbidden");

  const cli = (...args) =>
    callCli([...args, "--json", "--servers", server.url, "--namespace", deployment.namespace]);
  expect(JSON.parse((await cli("clock", "reset")).stdout).partitions.toSorted()).toEqual([
    "1.client-based.enam.0",
    "1.random-high-rps.enam.0",
  ]);
  expect(codeOf(await queued)).toBe("ok");
  await expect.poll(next.trouble).toBeUndefined();

  const token = await expectProperLifetimes(latch);
  expect(await latch.sessions.verify(short.token)).toBeUndefined();
  expect(await latch.sessions.verify(long.token)).toBeDefined();
  const check = { actor: "tokenRevocation", command: "check", data: { jti: "stolen" } };
  expect((await latch.send(check)).result).toEqual({ revoked: true });
  await expect.poll(() => [sessions, revoked].map((each) => statusOf(each).rebuilds)).toEqual([1, 1]);
  expect(outcomeOf(await sessions.verifyFresh(token))).toBe("valid");
  expect([short, long].map((each) => outcomeOf(sessions.verify(each.token)))).toEqual(["unknown", "valid"]);
  expect(["stolen", "c"].map((jti) => outcomeOf(revoked.check(jti)))).toEqual(["revoked", "revoked"]);
  await revoked.rebuild({ fromLog: true });
  expect(outcomeOf(revoked.check("stolen"))).toBe("revoked");

  async function audited(query) {
    const entries = [];
    for await (const entry of readAudit(query, { servers: server.url, namespace: deployment.namespace }))
      entries.push(entry);
    return entries;
  }
  const resets = await audited({ actor: reset.actor, until: Date.now() + minuteMs });
  expect(resets.map(({ caller }) => caller).sort()).toEqual(["_host", "admin", "admin"]);
  expect((await audited({ since: Date.now() + minuteMs })).map(({ command }) => command)).toContain("record");
  for (const args of [
    ["audit", "verify"],
    ["audit", "state", "tokenRevocation", "stolen"],
    ["rebuild", "sessionIndex"],
  ])
    expect(await cli(...args)).toMatchObject({ code: 0 });
});

test("state written while the clock was ahead cannot outlive a sign-out, or lock a user out", async () => {
  const { clock, deployment, host, latch } = await setUp();
  const plain = await plainClient(server.url, deployment.namespace);
  const { verifier, tokenFor } = newTokenSecret();
  const take = { actor: "tokenBucket", key: "k", command: "take", data: { cost: 1, capacity: 1 } };
  clock.advance(dayMs);
  const [created] = await plain.direct([
    { actor: "session", command: "create", data: { userId: "cy", verifier } },
    take,
  ]);
  const signOut = await plain.direct({ actor: "signOut", command: "request", data: { userId: "di" } });
  const progress = () => plain.direct({ actor: "signOut", key: signOut.result.id, command: "get" });
  await expect.poll(progress).toMatchObject({ result: { status: "completed" } });
  await host.stop();
  clock.advance(-dayMs);
  const next = await deployment.host();
  await plain.direct(reset);
  await expect.poll(next.trouble).toBeUndefined();

  const sessions = await latch.follow(sessionIndex);
  const { token } = await latch.sessions.create({ userId: "di" });
  expect(outcomeOf(await sessions.verifyFresh(token))).toBe("valid");
  expect(codeOf(await plain.direct(take))).toBe("ok");
  const datedAhead = tokenFor(created.result.id);
  expect(await latch.sessions.verify(datedAhead)).toBeUndefined();
  await sessions.rebuild({ fromLog: true });
  expect(outcomeOf(sessions.verify(datedAhead))).toBe("unknown");
});
