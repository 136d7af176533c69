import { randomBytes } from "node:crypto";
import { LatchlogError } from "../../engine/base/errors.js";
import { decodeText } from "../../engine/base/text.js";
import { readIfPresent, writePrivateFile } from "../../engine/disk/files.js";
import { masterKeyBytes } from "../../engine/keyring/keyring.js";

/**
 * Reads the master key from its file. If the file is missing, creates it, unless a store already exists that
 * needs the lost key. A restore passes the backup's key as `given`.
 */
export async function loadMasterKey(
  path: string,
  { storeExists, given }: { storeExists: boolean; given?: Uint8Array | undefined },
): Promise<Buffer> {
  const stored = await readIfPresent(path);
  if (stored) {
    const key = parseMasterKey(stored, path);
    if (given === undefined || key.equals(given)) return key;
    throw new LatchlogError("not_empty", `${path} holds another master key. Choose an empty data folder.`);
  }
  if (storeExists) {
    throw new LatchlogError(
      "master_key_missing",
      `The master key ${path} is missing, and the data beside it cannot be used without it. ` +
        "Restore the file from a backup, or choose another data folder to start afresh.",
    );
  }
  const key = given ? Buffer.from(given) : randomBytes(masterKeyBytes);
  await writeMasterKey(path, key);
  return key;
}

export function writeMasterKey(path: string, key: Buffer): Promise<void> {
  return writePrivateFile(path, `${key.toString("base64")}\n`);
}

export function parseMasterKey(stored: Uint8Array, path: string): Buffer {
  const damaged = (cause?: unknown): LatchlogError =>
    new LatchlogError(
      "master_key_damaged",
      `The master key ${path} is damaged: it must hold ${masterKeyBytes} bytes in base64. Restore it from a backup.`,
      { cause },
    );
  let text: string;
  try {
    text = decodeText(stored, path).trim();
  } catch (cause) {
    throw damaged(cause);
  }
  const key = Buffer.from(text, "base64");
  // Encode the key again and compare, because Node's base64 decoder silently skips invalid characters.
  if (key.length !== masterKeyBytes || key.toString("base64") !== text) throw damaged();
  return key;
}
