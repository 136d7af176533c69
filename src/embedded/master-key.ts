import { randomBytes } from "node:crypto";
import { LatchlogError } from "../model/errors.js";
import { decodeText } from "../model/text.js";
import { readIfPresent, writePrivateFile } from "./files.js";

const masterKeyBytes = 32;

/** Reads the master key from its file, making one only where there is no data yet that needs another. */
export async function loadMasterKey(
  path: string,
  { storeExists }: { storeExists: boolean },
): Promise<Buffer> {
  const stored = await readIfPresent(path);
  if (stored) return parseMasterKey(stored, path);
  if (storeExists) {
    throw new LatchlogError(
      "master_key_missing",
      `The master key ${path} is missing, and the data beside it cannot be used without it. ` +
        "Restore the file from a backup, or choose another data folder to start afresh.",
    );
  }
  const key = randomBytes(masterKeyBytes);
  await writePrivateFile(path, `${key.toString("base64")}\n`);
  return key;
}

function parseMasterKey(stored: Uint8Array, path: string): Buffer {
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
  // Node's decoder skips what it does not understand, so compare with what the key would be written as.
  if (key.length !== masterKeyBytes || key.toString("base64") !== text) throw damaged();
  return key;
}
