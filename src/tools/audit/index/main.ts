// The entry point of the child process that maintains the audit index. `IndexProcess` starts and restarts it.

import { ignore } from "../../../engine/base/errors.js";
import { lockFolder } from "../../../engine/disk/lock.js";
import { readDeployment } from "../../../engine/log/deployment.js";
import { JetStream } from "../../../engine/nats/jetstream.js";
import { SubjectNames } from "../../../engine/nats/subject-names.js";
import { lowerPriority } from "../reader-process.js";
import { IndexFile, isIndexCorrupt, removeIndex } from "./database.js";
import type { FromIndex, IndexSettings, ToIndex } from "./index-process.js";
import { Indexer, problemOf } from "./indexer.js";

const refreshMs = 5000;

let started: Promise<Indexer | undefined> | undefined;
let lockedFolder: string | undefined;
let isExiting = false;

// Ignore these signals. Ctrl-C reaches the whole process group, but the host decides when this process stops.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, ignore);
process.on("disconnect", () => process.exit());

process.on("message", async (message: ToIndex) => {
  if ("folder" in message) {
    started = start(message).catch(exitWith);
    return;
  }
  const { id, query } = message;
  try {
    const page = await (await started)?.answer(query);
    if (page) sendToHost({ kind: "page", id, page });
  } catch (error) {
    if (isIndexCorrupt(error)) exitWith(error);
    else sendToHost({ kind: "refusal", id, ...problemOf(error) });
  }
});

async function start({ folder, nats, namespace }: IndexSettings): Promise<Indexer> {
  await lockFolder(folder);
  lockedFolder = folder;
  const js = await JetStream.connect(nats, new SubjectNames(namespace));
  const { log } = await readDeployment(js);
  const indexer = new Indexer(js, new IndexFile(folder, log), log, {
    onProblem: (problem) => sendToHost({ kind: "problem", ...problem }),
    onCorrupt: exitWith,
  });
  await indexer.refresh();
  // Start up at normal priority. Otherwise the first queries could time out on a busy machine.
  lowerPriority();
  // Only corruption is handled here. The next query refreshes again, and reports any other failure.
  setInterval(
    () => indexer.refresh().catch((error: unknown) => isIndexCorrupt(error) && exitWith(error)),
    refreshMs,
  );
  return indexer;
}

function sendToHost(message: FromIndex): void {
  if (!isExiting) process.send?.(message, ignore);
}

/**
 * Reports the cause to the host and exits. A corrupt index is deleted and then rebuilt by a new process,
 * because the driver cannot close a file while prepared statements exist.
 */
function exitWith(cause: unknown): undefined {
  if (isExiting) return;
  isExiting = true;
  const isCorrupt = isIndexCorrupt(cause);
  if (isCorrupt && lockedFolder) removeIndex(lockedFolder);
  const last: FromIndex = { kind: isCorrupt ? "spoiled" : "failed", message: problemOf(cause).message };
  process.send?.(last, () => process.exit(1));
}
