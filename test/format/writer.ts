// FIXTURE=format-2 npx vitest run --config test/format/writer.config.ts

import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { openConnection } from "../../src/client/latch.js";
import { resolveSettings } from "../../src/engine/client/options.js";
import { writeAtomically } from "../../src/engine/disk/atomic-file.js";
import { CommandInbox } from "../../src/engine/host/partition/command-inbox.js";
import { compactFormat as format } from "../../src/engine/log/format.js";
import { parsePosition } from "../../src/engine/log/position.js";
import { connect } from "../../src/index.js";
import { serve } from "../../src/server/index.js";
import { requestAnchor } from "../../src/tools/audit/read/audit-client.js";
import { logsOf } from "../../src/tools/audit/read/log-range.js";
import { writeArchive } from "../../src/tools/audit/verify/archive.js";
import { backUp } from "../../src/tools/backup/index.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";
import { webhookAllow } from "../support/samples/receiver.js";
import { dumpStreams, fixturesFolder, masterKey, onNatsOf, startClockAt, writePacked } from "./fixture.js";
import { rulesOf } from "./rules.js";
import { produceEveryEvent, writeStateToCompact } from "./workload.js";

const hourMs = 3_600_000;

async function start(dataDir: string, settings: object) {
  const server = await serve({ dataDir, webhookAllow, ...settings });
  const [latch, connection] = [
    await connect({ dataDir }),
    await openConnection(resolveSettings({ dataDir })),
  ];
  const stop = () => Promise.all([latch.close(), connection.close()]).then(server.stop);
  cleanUp(stop);
  const logs = logsOf(connection.js, connection.deployment);
  const marks = async () => (await Promise.all(logs.map((log) => log.last()))).map((last) => last.marks);
  const count = async (mark: string) => (await marks()).filter((each) => each[mark]).length;
  return { latch, connection, logs, count, stop };
}

test("writes a fixture", async () => {
  const name = process.env.FIXTURE ?? "";
  expect(name, `set FIXTURE to format-${format}, or to that and a release`).toMatch(
    new RegExp(`^format-${format}(-[\\w.]+)?$`),
  );
  const target = join(fixturesFolder, name);
  expect(existsSync(target), `${name} exists, and a fixture is never rewritten; choose a new name`).toBe(
    false,
  );

  const [dataDir, folder, files] = [tempFolder(), tempFolder(), tempFolder()];
  writeFileSync(join(dataDir, "master.key"), `${masterKey.toString("base64")}\n`);
  writeFileSync(join(dataDir, "env"), "LATCHLOG_PASSWORD=test-password\nLATCHLOG_ADMIN_TOKEN=test-token\n");

  const clock = startClockAt(Date.now() - 2 * hourMs);
  const first = await start(dataDir, {});
  const early = await writeStateToCompact(first.latch);
  const written = new Set(early.positions.map((position) => parsePosition(position).partition));
  await expect.poll(() => first.count("nextBase")).toBe(written.size);
  clock.advance(2 * hourMs);
  await expect.poll(() => first.count("base")).toBe(written.size);
  const facts = { use: early.use, ...(await produceEveryEvent(first.latch)) };
  await first.stop();

  // Every partition takes a snapshot at takeover, so the commits below come after a snapshot.
  clock.advance(2000);
  const { latch, connection, logs, count, stop } = await start(dataDir, { snapshotAfterBytes: 1 });
  await expect.poll(() => count("snapshot")).toBe(logs.length);
  const key = (name: string) => latch.apiKeys.create({ name, scopes: [], secretPrefix: "test_" });
  const [late, routed, forwarded, unrouted] = await Promise.all(
    ["late", "routed", "forwarded", "unrouted"].map(key),
  );
  const reactions = async () => (await latch.status()).partitions.flatMap((partition) => partition.reactions);
  await expect.poll(async () => (await reactions()).filter(({ lag }) => lag > 0)).toEqual([]);

  const anchor = await requestAnchor(connection);
  await backUp(connection.js, join(files, "backup"));
  await writeAtomically(join(files, "archive"), {}, (file) => writeArchive(connection, file, {}));

  // Stop owners reading their queues, so that three revocations stay queued: routed, forwarded and unrouted.
  const queuesPaused = vi.spyOn(CommandInbox.prototype, "hasRoomToRead").mockReturnValue(false);
  cleanUp(() => queuesPaused.mockRestore());
  const revocation = ({ id }) => ({ actor: "apiKey", key: id, command: "revoke" });
  const intake = connection.js.names.intake("admin");
  await latch.enqueue(revocation(routed));
  await connection.js.publish(intake.subject, JSON.stringify(revocation(forwarded)));
  await expect.poll(() => connection.js.last(intake)).toBeUndefined();
  await stop();
  const [streams, rules] = await onNatsOf(dataDir, async (js) => {
    await js.publish(intake.subject, JSON.stringify(revocation(unrouted)));
    return [await dumpStreams(js), await rulesOf(js)];
  });

  writePacked(folder, "streams.json", JSON.stringify(streams, undefined, 1));
  for (const file of ["backup", "archive"]) writePacked(folder, file, readFileSync(join(files, file)));
  for (const file of ["format.json", "master.key", "env"])
    cpSync(join(dataDir, file), join(folder, "data", file));
  const all = {
    note: "Every key and secret here was made for a test, and opens nothing else.",
    writtenAt: Date.now(),
    ...facts,
    lateApiKey: late.secret,
    position: late.position,
    awaitingRevocation: [routed, forwarded, unrouted].map(({ secret }) => secret),
    anchor,
  };
  for (const [file, value] of Object.entries({ "facts.json": all, "rules.json": rules }))
    writeFileSync(join(folder, file), `${JSON.stringify(value, undefined, 2)}\n`);
  mkdirSync(target);
  cpSync(folder, target, { recursive: true });
});
