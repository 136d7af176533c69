import { generateKeyPairSync, hash } from "node:crypto";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "csv-parse/sync";
import { beforeAll, expect, test } from "vitest";
import { textCell } from "../../../src/cli/audit/formats.js";
import { readAudit, version } from "../../../src/index.js";
import { requestAnchor } from "../../../src/tools/audit/read/audit-client.js";
import { verifyArchive } from "../../../src/tools/audit/verify/archive.js";
import { callCli, jsonLines, runCli } from "../../support/cli.js";
import { startTestNats, tempFolder } from "../../support/nats/servers.js";
import { auditFixtureOn, open } from "./fixtures.js";

const subjects = ["Zoë", '=HYPERLINK("x")', "two\nlines", "\u001b[2J"];

let servers: string;
let fixture: ReturnType<typeof auditFixtureOn>;
let folder: string;
let archive: string;
let publicKey: string;
const positions: string[] = [];

beforeAll(async () => {
  servers = (await startTestNats()).url;
  fixture = auditFixtureOn(servers);
  await fixture.start();
  const latch = await fixture.client();
  for (const subject of subjects) positions.push((await open(latch, { subject })).position);
  await latch.actor(version).next();
  positions.push((await open(latch, { refusal: "locked", metadata: { tries: 3 } })).position);
  folder = tempFolder();
  expect(await fixture.audit("export", join(folder, "log.archive"))).toMatchObject({ code: 0 });
  archive = readFileSync(join(folder, "log.archive"), "utf8");
  [publicKey] = Object.values((await fixture.logsOf("doors"))[0].deployment.publicKeys);
});

test("JSON Lines hold each entry with its events, oldest first, and take the query's filters", async () => {
  const [all, refused] = await Promise.all([
    fixture.audit("export"),
    fixture.audit("export", "--outcome", "refused"),
  ]);
  const lines = jsonLines(all.stdout);
  expect(lines.map(({ subject, action }) => subject ?? action)).toEqual([
    ...subjects,
    "version.next",
    "door.open",
  ]);
  expect(lines[0]).toMatchObject({ position: positions[0], success: true, events: [{ type: "Opened" }] });
  expect(all.stdout).not.toContain("\u001b");
  expect(jsonLines(refused.stdout)).toMatchObject([{ errorCode: "locked", errorMessage: "as asked" }]);
});

test("CSV has a row for each entry, and does not overwrite an existing file by default", async () => {
  const file = join(folder, "LOG.CSV");
  expect((await fixture.audit("export", file, "--action", "door")).stdout).toContain("Exported 5 entries");
  const rows = parse(readFileSync(file), { bom: true, columns: true });
  expect(rows.map(({ subject }) => subject)).toEqual([
    "Zoë",
    `'${subjects[1]}`,
    "two\\u000alines",
    "\\u001b[2J",
    "",
  ]);
  expect(rows[4]).toMatchObject({ success: "false", errorCode: "locked", metadata: '{"tries":3}' });
  expect(rows[4].time).toMatch(/^\d{4}-.*Z$/);
  expect(await fixture.audit("export", file)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("file_exists"),
  });
});

test.each([
  ["+1", "'+1"],
  ["-2+3", "'-2+3"],
  ["@SUM(A1)", "'@SUM(A1)"],
  ["  =1", "'  =1"],
  ["＝1", "'＝1"],
  ["\t=1", "\\u0009=1"],
  ['a;"=1;b', `a;'"=1;b`],
  ["108234567890123456789", "'108234567890123456789"],
  ["007", "'007"],
  ["3/4", "'3/4"],
  ["'marked", "''marked"],
  ["a=b,c-1", "a=b,c-1"],
])("the text %j is the cell %j", (text, cell) => {
  expect(parse(textCell(text))).toEqual([[cell]]);
});

test("reading reports its progress up to its total", async () => {
  const seen = [];
  const onProgress = (done: number, total: number) => seen.push([done, total]);
  for await (const _ of readAudit({ onProgress }, { servers, namespace: fixture.namespace }));
  expect(seen.length).toBeGreaterThan(6);
  expect(seen).toEqual(seen.map((_, at) => [at + 1, seen.length]));
});

test("an archive verifies offline with the public key, and not without it", async () => {
  writeFileSync(join(folder, "key.pem"), (await fixture.audit("public-key")).stdout);
  const offline = (...args: string[]) => runCli(["audit", "verify", "log.archive", ...args], { cwd: folder });
  const [withKey, without] = await Promise.all([offline("--public-key", "key.pem"), offline()]);
  expect(withKey).toMatchObject({ code: 0, stdout: expect.stringContaining("is sound: 6 entries") });
  expect(without).toMatchObject({ code: 1, stderr: expect.stringContaining("give --public-key") });
});

test("a file of the wrong kind is named as what it is, with the way to get the right one", async () => {
  const cwd = tempFolder();
  const latchlog = (line: string) =>
    callCli(line.split(" "), {
      cwd,
      env: {
        LATCHLOG_SERVERS: servers,
        LATCHLOG_NAMESPACE: fixture.namespace,
        LATCHLOG_MASTER_KEY: "A".repeat(43),
      },
    });
  for (const line of [
    "audit export log.jsonl",
    "audit export log.csv",
    "audit anchor anchor",
    "backup backup",
  ])
    expect(await latchlog(line)).toMatchObject({ code: 0 });
  writeFileSync(join(cwd, "key"), (await latchlog("audit public-key")).stdout);
  writeFileSync(join(cwd, "archive"), archive);
  writeFileSync(join(cwd, "empty"), "");
  for (const [line, message] of [
    ["audit verify log.jsonl", /not_an_archive: .*a JSON Lines export.*--format archive/],
    ["audit verify log.jsonl --public-key key", /not_an_archive: .*a JSON Lines export.*--format archive/],
    ["audit verify log.csv", /not_an_archive: .*a CSV export.*--format archive/],
    ["audit verify empty", /not_an_archive: .*is empty.*--format archive/],
    ["audit verify backup", /not_an_archive: .*a backup.*restore --check/],
    ["audit verify anchor", /not_an_archive: .*an anchor.*--anchor/],
    ["audit verify --anchor archive", /invalid_anchor: .*an audit archive/],
    ["audit verify --anchor key", /invalid_anchor: .*a public key.*--public-key/],
    ["audit verify --anchor missing", /invalid_option: cannot read missing/],
    ["audit verify --public-key anchor", /invalid_option: .*no Ed25519 public key/],
    ["restore archive --check", /not_a_backup: .*an audit archive.*audit verify/],
    ["restore log.jsonl --check", /not_a_backup: .*a JSON Lines export.*`latchlog backup`/],
  ] as const) {
    expect(await latchlog(line), line).toMatchObject({ code: 1, stderr: expect.stringMatching(message) });
  }
});

async function verdictOn(content: string | Buffer, trust = { publicKey }) {
  const file = join(folder, "edited");
  writeFileSync(file, content);
  try {
    const { fault } = (await verifyArchive(file, trust, () => {})).findings.find((each) => each.fault) ?? {};
    return fault ? `${fault.code} ${fault.position}` : "sound";
  } catch (error) {
    return error.code;
  }
}

/** Edits the three-line frames and recomputes the file's digest, which needs no key. */
function edited(edit: (frames: string[], doorAt: (index: number) => number) => string[]): string {
  const frames = archive.match(/^\{"kind".*\n\d+\n.*\n/gm);
  const doors = frames.flatMap((frame, at) => (frame.includes('"actor":"door"') ? at : []));
  const body = `latchlog audit archive\n${edit(frames, (index) => doors[index]).join("")}`;
  return `${body}sha256 ${hash("sha256", body)}\n`;
}

test("an archive that was tampered with is caught, at its position", async () => {
  expect(edited((frames) => frames)).toBe(archive);
  const verdicts = [];
  for (const edit of [
    (frames, at) => frames.with(at(2), frames[at(2)].replace("lines", "lanes")),
    (frames, at) => frames.toSpliced(at(1), 1),
    (frames, at) => frames.with(at(1), frames[at(2)]).with(at(2), frames[at(1)]),
    (frames, at) => frames.slice(0, at(4)),
    (frames, at) => [...frames, frames[at(4)]],
    (frames) => frames.with(0, frames[0].replace(/"head":\{"counter":6/, '"head":{"counter":5')),
    (frames) => frames.slice(1),
  ]) {
    verdicts.push(await verdictOn(edited(edit)));
  }
  expect(verdicts).toEqual([
    `log_damaged ${positions[2]}`,
    `log_gap ${positions[1]}`,
    `log_gap ${positions[1]}`,
    `log_truncated ${positions[4]}`,
    ...Array(3).fill("archive_damaged"),
  ]);
});

test("an archive that contains unsigned text is refused", async () => {
  const forged = '{"format":1,"entries":[{"caller":"mallory"}]}';
  const inAnchor = edited((frames) =>
    frames.with(0, frames[0].replace("\n0\n", `\n${forged.length}\n${forged}`)),
  );
  expect(await verdictOn(inAnchor)).toBe("archive_damaged");
  const runOn = edited((frames, at) => frames.with(at(0), frames[at(0)].replace(/\n$/, "]")));
  expect(await verdictOn(runOn)).toBe("archive_damaged");
});

test("no changed byte of an archive goes unnoticed", async () => {
  const bytes = Buffer.from(archive);
  for (let at = 0; at < bytes.length; at += 97) {
    expect(await verdictOn(bytes.with(at, bytes[at] ^ 1)), `byte ${at}`).toMatch(
      /^(log_\w+ |(archive_damaged|not_an_archive)$)/,
    );
  }
  expect(await verdictOn(bytes.subarray(0, -100))).toBe("archive_damaged");
  expect(await verdictOn(archive.replaceAll("\n", "\r\n"))).toBe("not_an_archive");
});

test("an archive is checked against the given public key or anchors", async () => {
  const other = generateKeyPairSync("ed25519").publicKey.export({ format: "jwk" }).x;
  expect(await verdictOn(archive, { publicKey: other })).toBe("wrong_public_key");
  const anchor = async () => ({
    anchors: [await requestAnchor({ js: await fixture.js(), caller: "admin" })],
  });
  expect(await verdictOn(archive, await anchor())).toBe("sound");
  const { position } = await open(await fixture.client());
  expect(await verdictOn(archive, await anchor())).toBe(`log_truncated ${position}`);
});

test("exporting a broken log leaves no partial file", async () => {
  const [[log], commits] = [await fixture.logsOf("doors"), await fixture.commitsOf("doors")];
  await (await fixture.js()).manager.streams.deleteMessage(log.location.stream, commits[2].seq);
  const into = tempFolder();
  for (const run of await Promise.all(
    ["a.csv", "a.archive"].map((name) => fixture.audit("export", join(into, name))),
  )) {
    expect(run).toMatchObject({ code: 1, stderr: expect.stringContaining(positions[1]) });
  }
  expect(readdirSync(into)).toEqual([]);
});
