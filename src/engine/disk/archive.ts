import { createHash, type Hash } from "node:crypto";
import type { FileHandle } from "node:fs/promises";
import { headers, type MsgHdrs } from "@nats-io/transport-node";
import type { z } from "zod";
import { LatchlogError } from "../base/errors.js";
import { signatureHeader } from "../log/commit.js";
import { compactFormat, parseStored } from "../log/format.js";
import type { AtomicFile } from "./atomic-file.js";

/**
 * An archive consists of a header line, a series of frames, and a last line with the SHA-256 of everything before
 * it. Each frame has three parts: a line with a JSON label, a line with the data's length, and the data.
 */
const firstLineOf = ({ name }: { name: string }): string => `latchlog ${name}\n`;
const lastLine = (digest: Hash): string => `sha256 ${digest.digest("hex")}\n`;
const lastLineBytes = lastLine(createHash("sha256")).length;
const blockBytes = 1024 * 1024;
/** The largest message size that NATS can be configured to allow. */
const maxFrameBytes = 64 * 1024 * 1024;

/** One kind of archive, such as a backup. Its header line is `latchlog <name>`. */
export interface ArchiveKind<Label> {
  readonly name: string;
  readonly label: z.ZodType<Label>;
  /** The error code to throw when a file is not an archive of this kind. */
  readonly code: string;
  /** Returns advice to append to that error's message, given the start of the file. */
  advice(start: Buffer): string;
}

/** Writes an archive, one frame at a time. */
export class ArchiveWriter<Label> {
  private digest = createHash("sha256");

  private constructor(private readonly file: AtomicFile) {}

  static async begin<Label>(file: AtomicFile, kind: ArchiveKind<Label>): Promise<ArchiveWriter<Label>> {
    const archive = new ArchiveWriter<Label>(file);
    await archive.write(Buffer.from(firstLineOf(kind)));
    return archive;
  }

  add(label: Label, data: Buffer = Buffer.alloc(0)): Promise<void> {
    return this.write(Buffer.from(`${JSON.stringify(label)}\n${data.length}\n`), data, Buffer.from("\n"));
  }

  /** Returns a function that removes every frame added after this call. */
  checkpoint(): () => Promise<void> {
    const [bytes, digest] = [this.file.bytes, this.digest.copy()];
    return async () => {
      await this.file.truncate(bytes);
      this.digest = digest.copy();
    };
  }

  end(): Promise<void> {
    return this.file.append(Buffer.from(lastLine(this.digest.copy())));
  }

  private write(...pieces: Buffer[]): Promise<void> {
    for (const piece of pieces) this.digest.update(piece);
    return this.file.append(...pieces);
  }
}

/**
 * Reads an archive once, from start to end. The digest is checked last, so do not trust any frame until the
 * iteration has finished.
 */
export class ArchiveReader<Label extends object> {
  private readBytes = 0;
  private buffered: Buffer = Buffer.alloc(0);
  private readonly digest = createHash("sha256");

  constructor(
    private readonly kind: ArchiveKind<Label>,
    private readonly path: string,
    private readonly file: FileHandle,
    readonly totalBytes: number,
  ) {}

  get bytes(): number {
    return this.readBytes - this.buffered.length;
  }

  async *frames(): AsyncGenerator<Label & { readonly data: Buffer }> {
    await this.readMore();
    this.assertKind();
    await this.take(firstLineOf(this.kind).length);
    while (this.bytes < this.totalBytes - lastLineBytes) {
      const label = parseStored(this.kind.label, await this.line(), "a frame", compactFormat);
      const length = (await this.line()).toString();
      if (!/^\d+\n$/.test(length) || Number(length) > maxFrameBytes)
        throw damaged("a frame has no valid length");
      const data = await this.take(Number(length) + 1);
      if (data.at(-1) !== 0x0a) throw damaged("a frame does not end where its length says");
      yield { ...label, data: data.subarray(0, -1) };
    }
    const expected = lastLine(this.digest.copy());
    if ((await this.take(lastLineBytes)).toString() !== expected) {
      throw damaged("it does not match its digest, so it was cut short or changed");
    }
  }

  private assertKind(): void {
    const firstLine = firstLineOf(this.kind);
    const start = this.buffered.toString("latin1", 0, firstLine.length);
    if (start === firstLine) return;
    const problem = start.startsWith("\x1f\x8b")
      ? "is compressed; unpack it first"
      : start.includes(firstLine.slice(0, 12)) || start.includes("l\0a\0t\0")
        ? "has had its line ends or encoding changed; copy it again, as binary"
        : `is not a Latchlog ${this.kind.name}${this.kind.advice(this.buffered)}`;
    throw new LatchlogError(this.kind.code, `${this.path} ${problem}`);
  }

  private async line(): Promise<Buffer> {
    while (!this.buffered.includes("\n")) {
      if (this.buffered.length > 2 * blockBytes) throw damaged("a line has no end");
      if (!(await this.readMore())) throw damaged("it was cut short");
    }
    return this.take(this.buffered.indexOf("\n") + 1);
  }

  private async take(bytes: number): Promise<Buffer> {
    while (this.buffered.length < bytes) {
      if (!(await this.readMore(bytes - this.buffered.length))) throw damaged("it was cut short");
    }
    const taken = this.buffered.subarray(0, bytes);
    this.buffered = this.buffered.subarray(bytes);
    this.digest.update(taken);
    return taken;
  }

  private async readMore(wantedBytes = 0): Promise<boolean> {
    const block = Buffer.allocUnsafe(Math.max(wantedBytes, blockBytes));
    const { bytesRead } = await this.file.read(block, 0, block.length, this.readBytes);
    this.readBytes += bytesRead;
    this.buffered = Buffer.concat([this.buffered, block.subarray(0, bytesRead)]);
    return bytesRead > 0;
  }
}

/**
 * Wraps an archived commit as a NATS message, for hash chain verification. Archives do not store stream
 * sequences, so `seq` is always 1. After a commit with `seq` 0, the verifier would skip repeated commits instead
 * of rejecting them.
 */
export function asMessage(signature: string, data: Buffer): { seq: number; data: Buffer; headers: MsgHdrs } {
  if (!/^[\w+/=]*$/.test(signature)) throw damaged("a signature is not base64");
  const signed = headers();
  signed.set(signatureHeader, signature);
  return { seq: 1, data, headers: signed };
}

export function damaged(problem: string): LatchlogError {
  return new LatchlogError("damaged", problem);
}
