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
 * Takes a data folder for this process, or says who has it. It excludes processes that can see each
 * other: not those of other machines or containers.
 *
 * Node has no `flock`, and deleting a stale lock file races with whoever has just replaced it. So claims
 * are numbered files, the highest counts, and it is never deleted: taking over from claim n means
 * creating n + 1, which the file system lets only one process do.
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

  // A round is repeated only when another process has made a newer claim.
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
    // A process that stalled may have re-created a number that was since passed and cleared away.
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

/** A claim that was released, or torn by a power cut, has no holder. */
async function readClaim(path: string): Promise<Claim | undefined> {
  const bytes = await readIfPresent(path);
  try {
    return claimSchema.parse(JSON.parse(String(bytes)));
  } catch {
    return undefined;
  }
}

/** Creates a file unless it exists. By way of a link, so that nobody sees it before its content. */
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
