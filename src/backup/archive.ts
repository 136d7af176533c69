import { createHash, type Hash, randomUUID } from "node:crypto";
import { type FileHandle, link, open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { z } from "zod";
import { syncFolder } from "../embedded/files.js";
import { deploymentSchema, format, parseStored } from "../log/deployment.js";
import { hasCode, LatchlogError } from "../model/errors.js";
import { instant, slug } from "../model/schemas.js";

/*
 * A backup is a first line, frames, and a last line with the SHA-256 of all that comes before it.
 * A frame is a line of JSON that says what it is, a line with the length of its data, and the data.
 */
const firstLine = "latchlog backup\n";
const lastLine = (digest: Hash): string => `sha256 ${digest.digest("hex")}\n`;
const lastLineBytes = lastLine(createHash("sha256")).length;
const blockBytes = 1024 * 1024;
/** The most that NATS can be set to carry in one message. */
const frameBytes = 64 * 1024 * 1024;

const labelSchema = z.discriminatedUnion("kind", [
  z.object({
    kind: z.literal("manifest"),
    format: z.literal(format),
    namespace: slug,
    takenAt: instant,
    deployment: deploymentSchema,
    unapplied: z.array(z.string().regex(/^[\w.-]+$/)),
  }),
  /** Its data is the last commit, whose marks name the base. The base and the commits follow. */
  z.object({ kind: z.literal("partition"), name: z.string(), signature: z.string().optional() }),
  z.object({ kind: z.literal("base") }),
  z.object({ kind: z.literal("commit"), signature: z.string() }),
  z.object({ kind: z.literal("key"), id: z.string().regex(/^[\w-]+$/) }),
]);

export type Label = z.infer<typeof labelSchema>;
export type Manifest = Extract<Label, { kind: "manifest" }>;
export type Frame = Label & { readonly data: Buffer };

/** Writes to a draft beside the file, which takes the file's name only when it is whole and on disk. */
export class ArchiveWriter {
  bytes = 0;
  private digest = createHash("sha256");
  private held: Buffer[] = [];
  private writtenBytes = 0;

  private constructor(
    private readonly path: string,
    private readonly draft: string,
    private readonly file: FileHandle,
  ) {
    this.hold(Buffer.from(firstLine));
  }

  static async create(path: string): Promise<ArchiveWriter> {
    const draft = `${path}.${randomUUID()}.tmp`;
    return new ArchiveWriter(path, draft, await open(draft, "ax", 0o600));
  }

  async add(label: Label, data: Buffer = Buffer.alloc(0)): Promise<void> {
    this.hold(Buffer.from(`${JSON.stringify(label)}\n${data.length}\n`), data, Buffer.from("\n"));
    if (this.bytes - this.writtenBytes >= blockBytes) await this.flush();
  }

  /** Returns a function that takes back everything added since. */
  checkpoint(): () => Promise<void> {
    const [bytes, digest] = [this.bytes, this.digest.copy()];
    return async () => {
      await this.flush();
      await this.file.truncate(bytes);
      [this.bytes, this.writtenBytes, this.digest] = [bytes, bytes, digest.copy()];
    };
  }

  async finish({ overwrite }: { overwrite: boolean }): Promise<void> {
    this.hold(Buffer.from(lastLine(this.digest.copy())));
    await this.flush();
    await this.file.sync();
    if (overwrite) await rename(this.draft, this.path);
    else {
      // A link fails if the name was taken meanwhile. Some file systems that backups go to have no links.
      await link(this.draft, this.path).catch((error: unknown) => {
        if (hasCode(error, "EEXIST")) throw error;
        return rename(this.draft, this.path);
      });
    }
    await syncFolder(dirname(this.path));
  }

  async close(): Promise<void> {
    await this.file.close().finally(() => rm(this.draft, { force: true }));
  }

  private hold(...pieces: Buffer[]): void {
    for (const piece of pieces) {
      this.held.push(piece);
      this.digest.update(piece);
      this.bytes += piece.length;
    }
  }

  private async flush(): Promise<void> {
    await this.file.appendFile(Buffer.concat(this.held.splice(0)));
    this.writtenBytes = this.bytes;
  }
}

/** One pass over a backup. The digest is checked at the end: trust nothing until the frames run out. */
export class ArchiveReader {
  private readBytes = 0;
  private ahead: Buffer = Buffer.alloc(0);
  private readonly digest = createHash("sha256");

  constructor(
    private readonly path: string,
    private readonly file: FileHandle,
    readonly totalBytes: number,
  ) {}

  get bytes(): number {
    return this.readBytes - this.ahead.length;
  }

  async *frames(): AsyncGenerator<Frame> {
    await this.readMore();
    this.assertIsBackup();
    await this.take(firstLine.length);
    while (this.bytes < this.totalBytes - lastLineBytes) {
      const label = parseStored(labelSchema, await this.line(), "a frame");
      const length = (await this.line()).toString();
      if (!/^\d+\n$/.test(length) || Number(length) > frameBytes)
        throw damaged("a frame has no sound length");
      yield { ...label, data: (await this.take(Number(length) + 1)).subarray(0, -1) };
    }
    const expected = lastLine(this.digest.copy());
    if ((await this.take(lastLineBytes)).toString() !== expected) {
      throw damaged("it does not match its digest, so it was cut short or changed");
    }
  }

  private assertIsBackup(): void {
    const start = this.ahead.toString("latin1", 0, firstLine.length);
    if (start === firstLine) return;
    const why = start.startsWith("\x1f\x8b")
      ? "is compressed; unpack it first"
      : start.includes("latchlog") || start.includes("l\0a\0t\0")
        ? "has had its line ends or encoding changed; copy it again, as binary"
        : "is not a Latchlog backup";
    throw new LatchlogError("not_a_backup", `${this.path} ${why}`);
  }

  private async line(): Promise<Buffer> {
    while (!this.ahead.includes("\n")) {
      if (this.ahead.length > 2 * blockBytes) throw damaged("a line has no end");
      if (!(await this.readMore())) throw damaged("it was cut short");
    }
    return this.take(this.ahead.indexOf("\n") + 1);
  }

  private async take(bytes: number): Promise<Buffer> {
    while (this.ahead.length < bytes) {
      if (!(await this.readMore(bytes - this.ahead.length))) throw damaged("it was cut short");
    }
    const taken = this.ahead.subarray(0, bytes);
    this.ahead = this.ahead.subarray(bytes);
    this.digest.update(taken);
    return taken;
  }

  private async readMore(wantedBytes = 0): Promise<boolean> {
    const block = Buffer.allocUnsafe(Math.max(wantedBytes, blockBytes));
    const { bytesRead } = await this.file.read(block, 0, block.length, this.readBytes);
    this.readBytes += bytesRead;
    this.ahead = Buffer.concat([this.ahead, block.subarray(0, bytesRead)]);
    return bytesRead > 0;
  }
}

export function damaged(why: string): LatchlogError {
  return new LatchlogError("damaged", why);
}

/** Gives the file system's own errors a code, and passes on all others. */
export function fileFailure(error: unknown, doing: string): unknown {
  if (!(error instanceof Error && "syscall" in error)) return error;
  return new LatchlogError("file_unusable", `cannot ${doing}: ${error.message}`, { cause: error });
}
