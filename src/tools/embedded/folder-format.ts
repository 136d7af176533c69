import { join } from "node:path";
import { z } from "zod";
import { readIfPresent, writePrivateFile } from "../../engine/disk/files.js";
import { format, parseStored } from "../../engine/log/format.js";

/** `unused` is there until the folder holds a deployment. It tells a failed first start from a lost store. */
const folderSchema = z.object({ format: z.literal(format), unused: z.boolean().optional() });

const pathIn = (dataDir: string): string => join(dataDir, "format.json");

/**
 * Refuses a folder that a later release has arranged, which this one could take for an empty one. It resolves
 * to whether the folder has ever held a deployment; without a `format.json`, `looksUsed` decides that.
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
