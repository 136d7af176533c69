import { generateKeyPairSync } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { headers } from "@nats-io/transport-node";
import { beforeAll, describe, expect, test } from "vitest";
import { Keyring } from "../../../src/engine/keyring/keyring.js";
import { writeBlob } from "../../../src/engine/log/blobs.js";
import { hashOf, headOf, signatureHeader, signCommit } from "../../../src/engine/log/commit.js";
import { findDeployment, writeDeployment } from "../../../src/engine/log/deployment.js";
import type { Connection } from "../../../src/engine/protocol/connection.js";
import { requestAnchor } from "../../../src/tools/audit/read/audit-client.js";
import { checkAnchor, readPublicKey } from "../../../src/tools/audit/verify/anchor.js";
import { verifyLog } from "../../../src/tools/audit/verify/verify.js";
import { hostClock, minuteMs } from "../../engine/host/fixtures.js";
import { startTestNats, tempFolder } from "../../support/nats/servers.js";
import { auditFixtureOn, open } from "./fixtures.js";

let servers: string;

beforeAll(async () => {
  servers = (await startTestNats()).url;
});

async function reportsOf(fixture, trust = {}, aheadMs = 0) {
  const js = await fixture.js();
  const { deployment } = await findDeployment(js);
  // Whoever runs NATS controls its clock, so that clock must not make a trim look legitimate.
  const connection = { js, deployment, now: () => Date.now() + 1000 * minuteMs } as Connection;
  return verifyLog(connection, { ...trust, now: Date.now() + aheadMs }, () => {});
}

const faultsOf = async (...args: Parameters<typeof reportsOf>) =>
  (await reportsOf(...args)).flatMap(({ fault }) => (fault ? `${fault.code} ${fault.position}` : []));

describe("a log of six commits, anchored at the third and the sixth", () => {
  let fixture: ReturnType<typeof auditFixtureOn>;
  let [log, commits, record, ownKey, early, anchor, anchorFile] = [] as never[];
  const foreignKey = generateKeyPairSync("ed25519");

  beforeAll(async () => {
    fixture = auditFixtureOn(servers);
    const server = await fixture.start();
    const [latch, js] = [await fixture.client(), await fixture.js()];
    for (const subject of ["ann", "bob"]) await open(latch, { subject });
    const { status: _, ...overHttp } = await server.get("", "/admin/audit/anchor");
    early = checkAnchor(overHttp, "the answer");
    for (const subject of ["cat", "dan", "eve"]) await open(latch, { subject });
    anchorFile = join(tempFolder(), "anchor.json");
    expect((await fixture.audit("anchor", anchorFile)).code).toBe(0);
    anchor = checkAnchor(JSON.parse(readFileSync(anchorFile, "utf8")), anchorFile);
    await server.stop();
    [[log], commits] = [await fixture.logsOf("doors"), await fixture.commitsOf("doors")];
    expect(commits).toHaveLength(6);
    record = log.deployment;
    ownKey = (await new Keyring(js, fixture.masterKey).hostKeys(record)).signing.key;
  });

  /**
   * Simulates an attacker who controls NATS: replaces the partition and the deployment record, and removes
   * the fence.
   */
  async function store(messages, changes = {}) {
    const js = await fixture.js();
    await js.purge(log.location);
    await js.purge(js.names.register("fence", log.partition.name));
    for (const { data, signature } of messages) {
      const signed = headers();
      signed.set(signatureHeader, signature);
      await js.publish(log.location.subject, data, signed);
    }
    await writeDeployment(js, { ...record, ...changes }, (await findDeployment(js)).seq);
  }

  /** A valid chain in which the commits from an index on are changed by `edit`, and signed anew. */
  function resigned(key, from: number, edit: (body) => void, source = commits) {
    const messages = source.slice(0, from);
    for (const commit of source.slice(from)) {
      const body = JSON.parse(commit.data);
      if (messages.length > 0) body.prev = hashOf(messages.at(-1).data);
      edit(body);
      const data = Buffer.from(JSON.stringify(body));
      messages.push({ data, signature: signCommit(hashOf(data), key) });
    }
    return messages;
  }

  const rename = ({ entries }) => {
    for (const { audit } of entries) audit.subject = "mallory";
  };
  const changed = (at: number, from: string, to: string) =>
    commits.with(at, { ...commits[at], data: commits[at].data.toString().replace(from, to) });
  const at = (code: string, counter: number) => [`${code} ${log.positionOf(counter)}`];

  test("is valid when unchanged", async () => {
    const report = (await reportsOf(fixture, { anchors: [early, anchor] })).find(
      ({ entries }) => entries > 0,
    );
    expect(report).toEqual({
      partition: log.partition.name,
      commits: 6,
      entries: 5,
      head: 6,
      anchoredTo: 6,
    });
    const run = await fixture.audit("verify", "--anchor", anchorFile);
    expect(run).toMatchObject({
      code: 0,
      stderr: expect.not.stringMatching(/anchor/i),
      stdout: expect.stringContaining("is sound: 5 entries"),
    });
  });

  test.each([
    ["a changed byte", () => changed(3, '"cat"', '"bat"'), "log_damaged", 4],
    ["a changed byte in the last commit", () => changed(5, '"eve"', '"eva"'), "log_damaged", 6],
    ["a changed byte that breaks the JSON", () => changed(2, "{", "["), "log_damaged", 3],
    [
      "a changed signature",
      () => commits.with(2, { ...commits[2], signature: commits[1].signature }),
      "log_damaged",
      3,
    ],
    ["a removed commit", () => commits.toSpliced(3, 1), "log_gap", 4],
    ["a removed first commit", () => commits.slice(1), "log_gap", 1],
    ["two commits reordered", () => commits.with(2, commits[3]).with(3, commits[2]), "log_gap", 3],
    ["the last two reordered", () => commits.with(4, commits[5]).with(5, commits[4]), "log_gap", 5],
    ["an earlier commit added again", () => [...commits, commits[1]], "log_fork", 7],
    [
      "a forged commit in place of one",
      () => commits.with(3, resigned(foreignKey.privateKey, 3, rename)[3]),
      "log_damaged",
      4,
    ],
    ["a forged end with a valid chain", () => resigned(foreignKey.privateKey, 3, rename), "log_damaged", 4],
  ])("%s is caught with no anchor, at its position", async (_, tampered, code, counter) => {
    await store(tampered());
    expect(await faultsOf(fixture)).toEqual(at(code, counter));
  });

  test.each([
    ["a removed last commit", () => commits.slice(0, 5), "log_truncated", 6],
    ["an emptied partition", () => [], "log_truncated", 1],
    ["a rewrite by the key's holder", () => resigned(ownKey, 4, rename), "log_rewritten", 6],
  ])("%s is caught by the anchor alone", async (_, tampered, code, counter) => {
    await store(tampered());
    expect(await faultsOf(fixture)).toEqual([]);
    expect(await faultsOf(fixture, { anchors: [anchor] })).toEqual(at(code, counter));
  });

  test("two anchors narrow a rewrite down, and the command line fails with its position", async () => {
    await store(resigned(ownKey, 4, rename));
    const earlyFile = join(tempFolder(), "early.json");
    writeFileSync(earlyFile, `\uFEFF${JSON.stringify(early, null, 2).replaceAll("\n", "\r\n")}`, "utf16le");
    const run = await fixture.audit("verify", "--anchor", anchorFile, "--anchor", earlyFile, "--json");
    expect([run.code, JSON.parse(run.stdout).ok]).toEqual([1, false]);
    expect(JSON.parse(run.stderr)).toMatchObject({
      error: { code: "log_rewritten", message: expect.stringContaining("in commits 4 to 6") },
      position: log.positionOf(6),
    });
  });

  test("a removal that poses as retention is caught by the anchor", async () => {
    const { seq: _, ...head } = { ...commits[5], data: undefined, entries: undefined, marks: undefined };
    const state = { id: "x", firstSeq: 1, bytes: 0, sha256: "" };
    const marks = { base: { at: { ...head, seq: 0 }, actors: {}, state } };
    const next = (body) => Object.assign(body, { counter: 7, prev: head.hash, marks });
    await store(resigned(ownKey, 0, next, commits.slice(5)));
    expect(await faultsOf(fixture, { anchors: [anchor] })).toEqual(at("log_truncated", 1));
  });

  test("a removal of the commits before the anchored one is caught, even with a backdated compaction snapshot", async () => {
    const state = await writeBlob(log, "base", [], new AbortController().signal);
    const marks = { base: { at: { ...headOf(commits[4]), seq: 0, time: 1 }, actors: {}, state } };
    const next = (body) => Object.assign(body, { counter: 7, marks });
    await store(resigned(ownKey, 1, next, [commits[5], commits[5]]));
    const partitions = anchor.partitions.map((each) => ({ ...each, retentionMs: 60 * minuteMs }));
    const anchors = [{ ...anchor, partitions }];
    expect(await faultsOf(fixture, { anchors })).toEqual(at("log_truncated", 1));
    expect(await faultsOf(fixture, { anchors }, 61 * minuteMs)).toEqual([]);
  });

  test("a group that is taken out of the record is caught by the anchor", async () => {
    const { doors: _, ...groups } = record.groups;
    await store(commits, { groups });
    expect(await faultsOf(fixture)).toEqual([]);
    expect(await faultsOf(fixture, { anchors: [anchor] })).toEqual(at("log_truncated", 1));
  });

  test("a key that is added to the record is caught by the anchor or the public key", async () => {
    const publicKeys = { ...record.publicKeys, added: foreignKey.publicKey.export({ format: "jwk" }).x };
    await store(
      resigned(foreignKey.privateKey, 4, (body) => Object.assign(body, { key: "added" })),
      { publicKeys },
    );
    expect(await faultsOf(fixture)).toEqual([]);
    const publicKey = readPublicKey((await fixture.audit("public-key")).stdout, "the output");
    for (const trust of [{ anchors: [early] }, { publicKey }]) {
      expect(await faultsOf(fixture, trust)).toEqual(at("log_damaged", 5));
    }
    await store(commits, { publicKeys: { added: publicKeys.added } });
    await expect(faultsOf(fixture, { publicKey })).rejects.toMatchObject({ code: "wrong_public_key" });
  });

  test("an anchor is valid for a restored log, but not for an unrelated log", async () => {
    await store(commits, { log: "f".repeat(16), ancestors: [record.log] });
    expect(await faultsOf(fixture, { anchors: [anchor] })).toEqual([]);
    await store(commits, { log: "f".repeat(16) });
    await expect(faultsOf(fixture, { anchors: [anchor] })).rejects.toMatchObject({ code: "log_replaced" });
  });

  test("an anchor that was edited is refused", () => {
    const edits = [
      { partitions: anchor.partitions.slice(1) },
      { takenAt: 1 },
      { note: "" },
      { key: undefined },
    ];
    for (const edit of edits) {
      expect(() => checkAnchor({ ...anchor, ...edit }, "it")).toThrow(
        expect.objectContaining({ code: "invalid_anchor" }),
      );
    }
  });

  test("with no host there is no anchor", async () => {
    await expect(requestAnchor({ js: await fixture.js(), caller: "admin" })).rejects.toThrow(
      "no host is running",
    );
  });
});

test("trimming is valid once it is due, a lost compaction snapshot is not, and a truncated log gets no anchor", async () => {
  const clock = hostClock();
  const fixture = auditFixtureOn(servers, { retention: { doors: 3600 } });
  await fixture.start();
  const [latch, js, [log]] = [await fixture.client(), await fixture.js(), await fixture.logsOf("doors")];
  const anchors = [await requestAnchor({ js, caller: "admin" })];
  await open(latch);
  await expect.poll(async () => (await log.last()).marks.nextBase).toBeDefined();
  await open(latch);
  const later = await requestAnchor({ js, caller: "admin" });
  clock.advance(61 * minuteMs);
  await expect.poll(async () => (await log.last()).marks.base).toBeDefined();

  const due = (await reportsOf(fixture, { anchors }, 61 * minuteMs)).find(({ trimmedTo }) => trimmedTo);
  expect(due).toMatchObject({ entries: 1, anchorExpired: true, fault: undefined });
  expect(await faultsOf(fixture, { anchors })).toEqual([`log_truncated ${log.positionOf(1)}`]);
  expect(await faultsOf(fixture, { anchors: [later] }, 61 * minuteMs)).toEqual([]);

  await js.purge(js.names.snapshots("base", log.partition));
  expect(await faultsOf(fixture)).toEqual([expect.stringContaining("image_damaged")]);

  const [control] = await fixture.logsOf("control");
  await js.purge(control.location);
  await expect(requestAnchor({ js, caller: "admin" })).rejects.toMatchObject({ code: "log_truncated" });
});
