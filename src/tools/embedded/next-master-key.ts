import { randomBytes } from "node:crypto";
import { rename } from "node:fs/promises";
import { join } from "node:path";
import { readIfPresent, syncFolder } from "../../engine/disk/files.js";
import { masterKeyBytes } from "../../engine/keyring/keyring.js";
import { fingerprintOf } from "../../engine/keyring/wrapping.js";
import { parseMasterKey, writeMasterKey } from "./master-key.js";

const nextKeyPath = (dataDir: string): string => join(dataDir, "master.key.next");

/** Reads the new master key of an unfinished rotation, if this data folder has one. */
export async function readNextMasterKey(dataDir: string): Promise<Buffer | undefined> {
  const stored = await readIfPresent(nextKeyPath(dataDir));
  return stored && parseMasterKey(stored, nextKeyPath(dataDir));
}

/** Reads the next master key, or creates one. It is written to disk before any key is wrapped with it. */
export async function ensureNextMasterKey(dataDir: string): Promise<Buffer> {
  const found = await readNextMasterKey(dataDir);
  if (found !== undefined) return found;
  const key = randomBytes(masterKeyBytes);
  await writeMasterKey(nextKeyPath(dataDir), key);
  return key;
}

/**
 * Makes the next key the folder's master key. Saves the old key, which earlier backups need, and returns the
 * path of that file.
 */
export async function promoteNextMasterKey(dataDir: string, old: Buffer): Promise<string> {
  const retired = join(dataDir, `master.key.retired-${fingerprintOf(old)}`);
  await writeMasterKey(retired, old);
  await rename(nextKeyPath(dataDir), join(dataDir, "master.key"));
  await syncFolder(dataDir);
  return retired;
}
