// Fuzzes data that is read from NATS or a file, using samples from the format fixture. Where a signature or
// digest would reject every mutation, some inputs are signed or hashed again, to reach the code behind that check.
import { createPrivateKey, hash, sign } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { beforeAll, expect, vi } from "vitest";
import { builtInActors } from "../../src/actors/index.js";
import { ignore } from "../../src/engine/base/errors.js";
import { systemRuntime } from "../../src/engine/base/system-runtime.js";
import { asMessage } from "../../src/engine/disk/archive.js";
import { Projector } from "../../src/engine/follower/projector.js";
import { DedupTable } from "../../src/engine/host/partition/dedup-table.js";
import { unwrapKey } from "../../src/engine/keyring/keyring.js";
import { Chain } from "../../src/engine/log/chain.js";
import { encodeCommit, hashOf, origin, signCommit } from "../../src/engine/log/commit.js";
import { allPartitions, deploymentSchema } from "../../src/engine/log/deployment.js";
import { readFence } from "../../src/engine/log/fence.js";
import { parseStored } from "../../src/engine/log/format.js";
import { PartitionLog } from "../../src/engine/log/partition-log.js";
import { loadStore, replay } from "../../src/engine/log/replay.js";
import { readSnapshot } from "../../src/engine/log/snapshot.js";
import { Registry } from "../../src/engine/model/registry.js";
import { StreamReader } from "../../src/engine/nats/stream-reader.js";
import { SubjectNames } from "../../src/engine/nats/subject-names.js";
import { Store } from "../../src/engine/state/store.js";
import { builtInProjections } from "../../src/projections/index.js";
import { checkAnchor, pemOf, readPublicKey } from "../../src/tools/audit/verify/anchor.js";
import { verifyArchive } from "../../src/tools/audit/verify/archive.js";
import { checkBackup } from "../../src/tools/backup/index.js";
import { dataOf, masterKey, readFixture } from "../format/fixture.js";
import { tempFolder } from "../support/nats/servers.js";
import { fuzz, Outcomes } from "./fuzz.js";
import {
  byteEdits,
  bytesLike,
  damage,
  damaged,
  editBytes,
  jsonLike,
  storedLike,
  textLike,
} from "./mutate.js";

const fixture = readFixture("format-1");
const registry = new Registry(builtInActors);
const [record] = fixture.messagesOn("meta");
const deployment = JSON.parse(record.text);
const wrappedKey = fixture.messagesOn("key").find(({ subject }) => subject.endsWith(deployment.signingKey));
const der = unwrapKey(deployment.signingKey, dataOf(wrappedKey), masterKey);
const signingKey = createPrivateKey({ key: der, format: "der", type: "pkcs8" });
const commits = fixture.messagesOn("log").map((message) => ({ ...JSON.parse(message.text), message }));
const oneOf = <T>(items: T[]) => fc.noBias(fc.nat({ max: items.length - 1 })).map((index) => items[index]);

function logOf(name: string, last?: Buffer) {
  const js = {
    names: new SubjectNames(),
    runtime: systemRuntime,
    onReconnect: new Set(),
    last: async () => ({ seq: 1, data: last }),
    // The snapshot test serves each blob in two chunks.
    count: async () => 2,
  };
  return new PartitionLog(
    js,
    deployment,
    allPartitions(deployment).find((each) => each.name === name),
  );
}

const readersOf = ({ partition }: PartitionLog) =>
  builtInProjections.filter(({ folds }) => folds.some(({ actor }) => actor.group.name === partition.group));

fuzz(
  "the deployment record",
  { runs: 100, reaching: ["ok", "damaged"] },
  storedLike(record.text),
  (bytes) => {
    const read = parseStored(deploymentSchema, bytes, "deployment");
    for (const { name } of allPartitions(read).slice(0, 1)) new Chain(read, name, origin);
  },
);

fuzz(
  "fences",
  { runs: 100, reaching: ["ok", "damaged"] },
  storedLike(...fixture.messagesOn("fence").map(({ text }) => text)),
  (bytes) => readFence(logOf("1.access.enam.0", bytes)),
);

fuzz(
  "the keyring",
  { runs: 300, reaching: ["ok", "damaged", "wrong_master_key"] },
  storedLike(wrappedKey.text),
  (bytes) => {
    expect(unwrapKey(deployment.signingKey, bytes, masterKey)).toEqual(der);
  },
);

/** Mutates an entry. Most of a commit's fields are checkpoints, so a random mutation rarely hits one. */
function withDamagedEntry(text: string, how: Parameters<typeof damaged>[1]): Buffer {
  const { entries, ...header } = JSON.parse(text);
  const [first, ...others] = entries.map((entry: unknown) => JSON.stringify(entry));
  return encodeCommit(header, [String(damaged(first, how)), ...others]);
}

const withEntries = commits.flatMap(({ entries }, index) => (entries.length > 0 ? index : []));
fuzz(
  "commits, through a host's replay and followers' folds",
  { runs: 800, reaching: ["ok", "log_damaged", "log_fork", "replay_failed"] },
  fc.tuple(
    oneOf(withEntries),
    damage,
    fc.boolean(),
    fc.constantFrom("replayed", "replayed", "followed", "followed", "unsigned"),
  ),
  ([index, how, inEntry, use]) => {
    const { message, partition, counter, prev, log: logId } = commits[index];
    const data = inEntry ? withDamagedEntry(message.text, how) : damaged(message.text, how);
    const log = logOf(partition);
    const signature = signCommit(hashOf(use === "unsigned" ? dataOf(message) : data), signingKey);
    const before = { ...origin, log: logId, seq: 1, counter: counter - 1, hash: prev };
    const chain = new Chain(deployment, partition, before);
    const [commit] = chain.extend([asMessage(signature, data)]);
    if (commit === undefined) throw chain.error;
    if (use === "unsigned") expect(String(data)).toBe(message.text);
    const history = commits.filter((each) => each.partition === partition && each.counter < counter);
    const store = new Store();
    const projectors = readersOf(log).map((projection) => new Projector(projection, undefined));
    for (const each of [...history, commit]) {
      if (use === "followed") for (const projector of projectors) projector.apply(log, each, []);
      else replay(store, registry, log, each, before);
    }
  },
);

const blobOf = ({ id }) =>
  Buffer.concat(
    [...fixture.messagesOn("snap"), ...fixture.messagesOn("base")]
      .filter(({ subject }) => subject.endsWith(id))
      .map(dataOf),
  );
const snapshots = [...new Map(commits.map(({ partition, marks }) => [partition, marks]))]
  .flatMap(([partition, { snapshot, base }]) =>
    [snapshot, base ?? []].flat().map((ref) => ({ partition, ref })),
  )
  .filter(({ ref }) => ref.state.bytes > 0);

fuzz(
  "snapshots and compaction snapshots, loaded by a host and by followers",
  { runs: 300, reaching: ["ok", "image_damaged"] },
  fc.tuple(
    oneOf([...snapshots.keys()]),
    fc.nat(),
    damage,
    fc.constantFrom("loaded", "loaded", "followed", "undigested"),
  ),
  async ([index, line, how, use]) => {
    const { partition, ref } = snapshots[index];
    const original = blobOf(ref.state);
    const lines = String(original).trimEnd().split("\n");
    const bytes = Buffer.concat(
      lines.flatMap((text, at) => [
        at === line % lines.length ? damaged(text, how) : Buffer.from(text),
        Buffer.from("\n"),
      ]),
    );
    const cut = line % (bytes.length + 1);
    const chunks = [bytes.subarray(0, cut), bytes.subarray(cut)].map((data, seq) => ({ seq, data }));
    // Mock only the source of the bytes. All the code that parses them is real.
    const source = vi.spyOn(StreamReader.prototype, "next").mockResolvedValue(chunks);
    const state = use === "undigested" ? ref.state : { ...ref.state, sha256: hashOf(bytes) };
    const [log, stored] = [logOf(partition), { kind: "snap", ref: { ...ref, state } }];
    try {
      if (use !== "followed") await loadStore(log, registry, stored);
      for (const projection of use === "followed" ? readersOf(log) : []) {
        await readSnapshot(log, stored, new Projector(projection, undefined).snapshotSink(log, ref));
      }
    } finally {
      source.mockRestore();
    }
    if (use === "undigested") expect(bytes).toEqual(original);
  },
);

const dedupTables = snapshots.flatMap(({ ref }) => (ref.ids?.bytes ? [blobOf(ref.ids)] : []));
fuzz("a snapshot's command IDs", { runs: 30, reaching: ["ok"] }, bytesLike(...dedupTables), async (bytes) => {
  const ids = new DedupTable(Math);
  await ids.decode([bytes], fixture.facts.writtenAt);
  expect(ids.size).toBeLessThanOrEqual(bytes.length / 24);
});

const { anchor } = fixture.facts;
const signed = ({ signature: _, ...statement }) => {
  const text = `latchlog anchor ${hash("sha256", JSON.stringify(statement))}`;
  return { ...statement, signature: sign(null, Buffer.from(text), signingKey).toString("base64") };
};
/** Keeps one group, so that a file is checked in milliseconds. `scratch` is the group with compaction snapshots. */
const isKept = (partition: string) => partition.includes(".scratch.");
const smallAnchor = signed({ ...anchor, partitions: anchor.partitions.filter(({ name }) => isKept(name)) });

fuzz("anchors", { runs: 100, reaching: ["ok", "invalid_anchor"] }, jsonLike(smallAnchor), (value) => {
  const { signature: _, ...statement } = checkAnchor(value, "anchor");
  expect(signed(statement)).toEqual(smallAnchor);
});

fuzz(
  "public keys",
  { runs: 100, reaching: ["ok", "invalid_option"] },
  textLike(anchor.key.x, pemOf(anchor.key.x)),
  (text) => {
    expect(readPublicKey(text, "key")).toMatch(/^[\w-]{43}$/);
  },
);

interface Frame {
  readonly label: Record<string, unknown>;
  readonly data: Buffer;
}

function framesOf(file: Buffer): Frame[] {
  const frames: Frame[] = [];
  for (let at = file.indexOf("\n") + 1; file[at] === "{".charCodeAt(0); ) {
    const labelEnd = file.indexOf("\n", at);
    const start = file.indexOf("\n", labelEnd + 1) + 1;
    const end = start + Number(file.subarray(labelEnd, start));
    frames.push({ label: JSON.parse(String(file.subarray(at, labelEnd))), data: file.subarray(start, end) });
    at = end + 1;
  }
  return frames;
}

const fileEdit = fc.record({
  part: fc.constantFrom("first label", "label", "data", "dropped", "moved", "file"),
  at: fc.noBias(fc.nat()),
  to: fc.noBias(fc.nat()),
  how: damage,
  bytes: byteEdits,
});

let path: string;
beforeAll(() => {
  path = join(tempFolder(), "file");
});

/** Recomputes the final checksum, as anyone could. Only an edit to the whole `file` leaves it wrong. */
function writeEdited(kind: string, original: Frame[], { part, at, to, how, bytes }): void {
  const frames = original.map(({ label, data }) => ({ label: JSON.stringify(label), data }));
  const frame = frames[part === "first label" ? 0 : at % frames.length];
  if (part.endsWith("label")) frame.label = damaged(frame.label, how);
  if (part === "data") frame.data = editBytes(frame.data, bytes);
  if (part === "dropped" || part === "moved") frames.splice(at % frames.length, 1);
  if (part === "moved") frames.splice(to % frames.length, 0, frame);
  const pieces = frames.flatMap(({ label, data }) => [label, `\n${data.length}\n`, data, "\n"]);
  const body = Buffer.concat([`latchlog ${kind}\n`, ...pieces].map((piece) => Buffer.from(piece)));
  const file = Buffer.concat([body, Buffer.from(`sha256 ${hashOf(body)}\n`)]);
  writeFileSync(path, part === "file" ? editBytes(file, bytes) : file);
}

const [manifest, ...rest] = framesOf(fixture.bytesOf("backup"));
const partitionAt = (index: number) =>
  rest.findLast(({ label }, at) => at <= index && label.kind === "partition").label.name;
const backup = [
  { ...manifest, label: { ...manifest.label, deployment: { ...deployment, groups: { scratch: "hashed" } } } },
  ...rest.filter(({ label }, index) => label.kind === "key" || isKept(partitionAt(index))),
];
fuzz("backups", { runs: 30, reaching: ["ok", "backup_damaged"] }, fileEdit, (edit) => {
  writeEdited("backup", backup, edit);
  return checkBackup(path, masterKey);
});

const archive = [
  { label: { kind: "anchor", anchor: smallAnchor }, data: Buffer.alloc(0) },
  ...framesOf(fixture.bytesOf("archive"))
    .slice(1)
    .filter(({ data }) => isKept(JSON.parse(String(data)).partition)),
];
fuzz(
  "audit archives",
  { runs: 30, reaching: ["ok", "archive_damaged", "log_damaged", "log_gap"] },
  fileEdit,
  async (edit) => {
    writeEdited("audit archive", archive, edit);
    const { findings } = await verifyArchive(path, { publicKey: anchor.key.x, now: anchor.takenAt }, ignore);
    return new Outcomes([findings.at(-1)?.fault?.code ?? "ok"]);
  },
);
