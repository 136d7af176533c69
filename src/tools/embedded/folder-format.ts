import { join } from "node:path";
import { z } from "zod";
import { readIfPresent, writePrivateFile } from "../../engine/disk/files.js";
import { format, parseStored } from "../../engine/log/format.js";

/**
 * `unused` is set until the folder holds a deployment. It distinguishes a failed first start from a lost
 * store.
 */
const folderSchema = z.object({ format: z.literal(format), unused: z.boolean().optional() });

const pathIn = (dataDir: string): string => join(dataDir, "format.json");

/**
 * Checks or creates the folder's `format.json`. Throws if a later release wrote it, because this release
 * could mistake such a folder for an empty one. Returns whether the folder has ever held a deployment. If the
 * file is missing, `looksUsed` gives the answer.
 */
export async function ensureFolderFormat(dataDir: string, looksUsed: boolean): Promise<boolean> {
  const stored = await readIfPresent(pathIn(dataDir));
  if (stored) return !parseStored(folderSchema, stored, pathIn(dataDir)).unused;
  await writeFolderFormat(dataDir, looksUsed);
  return looksUsed;
}

export function writeFolderFormat(dataDir: string, isUsed: boolean): Promise<void> {
  return writePrivateFile(
    pathIn(dataDir),
    `${JSON.stringify(isUsed ? { format } : { format, unused: true })}\n`,
  );
}
