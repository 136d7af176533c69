import { randomBytes } from "node:crypto";
import { rename } from "node:fs/promises";
import { join } from "node:path";
import { readIfPresent, syncFolder } from "../../engine/disk/files.js";
import { masterKeyBytes } from "../../engine/keyring/keyring.js";
import { fingerprintOf } from "../../engine/keyring/wrapping.js";
import { parseMasterKey, writeMasterKey } from "./master-key.js";

const nextKeyPath = (dataDir: string): string => join(dataDir, "master.key.next");

/** The key that an unfinished rotation of this data folder is moving to. */
export async function readNextMasterKey(dataDir: string): Promise<Buffer | undefined> {
  const stored = await readIfPresent(nextKeyPath(dataDir));
  return stored && parseMasterKey(stored, nextKeyPath(dataDir));
}

/** The same, or else a new one. It is on disk before anything is wrapped by it. */
export async function ensureNextMasterKey(dataDir: string): Promise<Buffer> {
  const found = await readNextMasterKey(dataDir);
  if (found !== undefined) return found;
  const key = randomBytes(masterKeyBytes);
  await writeMasterKey(nextKeyPath(dataDir), key);
  return key;
}

/** Makes the next key the folder's own. Earlier backups need the old one, so it goes to the file returned. */
export async function promoteNextMasterKey(dataDir: string, old: Buffer): Promise<string> {
  const retired = join(dataDir, `master.key.retired-${fingerprintOf(old)}`);
  await writeMasterKey(retired, old);
  await rename(nextKeyPath(dataDir), join(dataDir, "master.key"));
  await syncFolder(dataDir);
  return retired;
}
