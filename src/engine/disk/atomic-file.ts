import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { type FileHandle, link, open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { hasCode, LatchlogError } from "../base/errors.js";
import { syncFolder } from "./files.js";

const blockBytes = 1024 * 1024;

/** A buffered writer for the temporary file that `writeAtomically` creates. */
export class AtomicFile {
  bytes = 0;
  private buffered: Buffer[] = [];
  private writtenBytes = 0;

  constructor(private readonly file: FileHandle) {}

  async append(...pieces: Buffer[]): Promise<void> {
    for (const piece of pieces) {
      this.buffered.push(piece);
      this.bytes += piece.length;
    }
    if (this.bytes - this.writtenBytes >= blockBytes) await this.flush();
  }

  async truncate(bytes: number): Promise<void> {
    await this.flush();
    await this.file.truncate(bytes);
    [this.bytes, this.writtenBytes] = [bytes, bytes];
  }

  async flush(): Promise<void> {
    await this.file.appendFile(Buffer.concat(this.buffered.splice(0)));
    this.writtenBytes = this.bytes;
  }
}

/**
 * Writes a file atomically. `write` fills a temporary file in the same folder. That file gets its final name only
 * when it is complete and synced to disk.
 */
export async function writeAtomically<T extends object>(
  path: string,
  { overwrite = false }: { readonly overwrite?: boolean | undefined },
  write: (atomicFile: AtomicFile) => Promise<T>,
): Promise<T & { bytes: number }> {
  if (!overwrite && existsSync(path)) {
    throw new LatchlogError("file_exists", `${path} exists; choose another name, or pass --overwrite`);
  }
  const tempPath = `${path}.${randomUUID()}.tmp`;
  let file: FileHandle | undefined;
  try {
    file = await open(tempPath, "ax", 0o600);
    const atomicFile = new AtomicFile(file);
    const written = await write(atomicFile);
    await atomicFile.flush();
    await file.sync();
    if (overwrite) await rename(tempPath, path);
    else {
      // Use a hard link, which fails if another process has created the file in the meantime. Fall back to a
      // rename, because some file systems used for backups do not support links.
      await link(tempPath, path).catch((error: unknown) => {
        if (hasCode(error, "EEXIST")) throw error;
        return rename(tempPath, path);
      });
    }
    await syncFolder(dirname(path));
    return { ...written, bytes: atomicFile.bytes };
  } catch (error) {
    throw fileFailure(error, `write ${path}`);
  } finally {
    await file?.close().finally(() => rm(tempPath, { force: true }));
  }
}

/** Wraps a file system error as `file_unusable`, and returns any other error unchanged. */
export function fileFailure(error: unknown, doing: string): unknown {
  if (!(error instanceof Error && "syscall" in error)) return error;
  return new LatchlogError("file_unusable", `cannot ${doing}: ${error.message}`, { cause: error });
}
