import { randomUUID } from "node:crypto";
import { open, readFile, rename, rm, stat, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { hasCode } from "../base/errors.js";

/**
 * Atomically writes a file that only its owner can read. After a crash, it has either the old or the new content.
 */
export async function writePrivateFile(path: string, content: string): Promise<void> {
  const tempPath = `${path}.${randomUUID()}.tmp`;
  try {
    await writeFile(tempPath, content, { mode: 0o600, flag: "wx", flush: true });
    await rename(tempPath, path);
  } finally {
    await rm(tempPath, { force: true });
  }
  await syncFolder(dirname(path));
}

export async function syncFolder(path: string): Promise<void> {
  // Windows cannot sync a folder.
  if (process.platform === "win32") return;
  const folder = await open(path, "r");
  await folder.sync().finally(() => folder.close());
}

export async function readIfPresent(path: string): Promise<Buffer | undefined> {
  try {
    return await readFile(path);
  } catch (error) {
    if (hasCode(error, "ENOENT")) return undefined;
    throw error;
  }
}

/**
 * Returns an ID for a folder, made from its device and inode. Renaming the folder keeps the ID, but a copy gets a
 * new one.
 */
export async function folderIdentity(path: string): Promise<string> {
  const { dev, ino } = await stat(path, { bigint: true });
  return `${dev}-${ino}`;
}
