import { randomUUID } from "node:crypto";
import { link, mkdir, readdir, rm, truncate, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { hasCode, invariant, LatchlogError } from "../base/errors.js";
import { folderIdentity, readIfPresent } from "./files.js";
import { describeProcess } from "./processes.js";

const claimSchema = z.object({ pid: z.number(), started: z.string(), folder: z.string(), since: z.string() });
type Claim = z.infer<typeof claimSchema>;

export interface FolderLock {
  release(): Promise<void>;
}

/**
 * Locks a data folder for this process, or throws `data_folder_locked` with the holder's PID. The lock works only
 * between processes that can see each other, so not across machines or containers.
 *
 * Node has no `flock`. A single lock file is unsafe too, because a process that deletes a stale lock could delete
 * another process's new one. So each claim on the lock is a numbered file. The highest number holds the lock, and
 * that file is never deleted. To take over from claim n, a process creates the file n + 1. The file system lets
 * only one process succeed.
 */
export async function lockFolder(dataDir: string): Promise<FolderLock> {
  const claimsDir = join(dataDir, "lock");
  await mkdir(claimsDir, { recursive: true, mode: 0o700 });
  const self = await describeProcess(process.pid);
  invariant(self, "this process is running");
  const ownClaim: Claim = {
    pid: process.pid,
    started: self.started,
    folder: await folderIdentity(dataDir),
    since: new Date().toISOString(),
  };

  // The loop repeats only if another process has made a newer claim.
  for (;;) {
    const last = Math.max(0, ...(await claimNumbers(claimsDir)));
    const holder = await readClaim(join(claimsDir, String(last)));
    if (
      holder?.folder === ownClaim.folder &&
      (await describeProcess(holder.pid))?.started === holder.started
    ) {
      throw new LatchlogError(
        "data_folder_locked",
        `Another Latchlog server (process ${holder.pid}, since ${holder.since}) is using ${dataDir}. ` +
          "Stop it, or choose another data folder.",
      );
    }
    const path = join(claimsDir, String(last + 1));
    if (!(await createAtomically(path, JSON.stringify(ownClaim)))) continue;
    const numbers = await claimNumbers(claimsDir);
    // If this process stalled, it may have re-created an old number that a newer holder had deleted. It must then
    // try again.
    if (numbers.some((number) => number > last + 1)) continue;
    for (const old of numbers.filter((number) => number <= last)) {
      await rm(join(claimsDir, String(old)), { force: true });
    }
    return { release: () => release(path) };
  }
}

async function claimNumbers(claimsDir: string): Promise<number[]> {
  return (await readdir(claimsDir)).filter((name) => /^\d{1,15}$/.test(name)).map(Number);
}

/**
 * Reads a claim. Returns undefined if the claim is missing, was released, or was left incomplete by a power cut.
 */
async function readClaim(path: string): Promise<Claim | undefined> {
  const bytes = await readIfPresent(path);
  try {
    return claimSchema.parse(JSON.parse(String(bytes)));
  } catch {
    return undefined;
  }
}

/**
 * Creates a file, or returns false if it already exists. It links a complete temporary file into place, so that
 * no other process can see the file without its content.
 */
async function createAtomically(path: string, content: string): Promise<boolean> {
  const tempPath = `${path}.${randomUUID()}.tmp`;
  try {
    await writeFile(tempPath, content, { mode: 0o600 });
    await link(tempPath, path);
    return true;
  } catch (error) {
    if (hasCode(error, "EEXIST")) return false;
    throw error;
  } finally {
    await rm(tempPath, { force: true });
  }
}

async function release(path: string): Promise<void> {
  try {
    await truncate(path);
  } catch (error) {
    if (!hasCode(error, "ENOENT")) throw error;
  }
}
