import { randomBytes } from "node:crypto";
import { rm, statfs, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { ignore, mentionsFullDisk, messageOf } from "../../engine/base/errors.js";
import type { Logger } from "../../engine/host/context.js";
import { type NatsOptions, startNats } from "./nats.js";
import type { NatsExit, NatsServer } from "./server-process.js";

/** The free space at which the server restarts. With less, it could fill the disk again at once. */
const neededMib = 8;
const pollMs = 1000;
const fullDisk = `the disk of the data folder is full; service resumes by itself once ${neededMib} MiB are free`;

/**
 * A nats-server that recovers from a full disk. A stream that has failed to write refuses all later writes until its
 * server restarts. So this watches the server's log for that failure, waits for free space, and restarts the server
 * on the same port.
 */
export class RecoveringServer {
  /** Resolves once the server has gone and will not be restarted. */
  readonly exited: Promise<NatsExit>;
  private readonly stopping = new AbortController();

  private constructor(
    public server: NatsServer,
    private disk: DiskWatch,
    private readonly options: NatsOptions,
    private readonly logger: Logger | undefined,
  ) {
    this.exited = this.supervise();
  }

  /** `startFirst` makes the first start, which chooses the port. */
  static async start(
    options: NatsOptions,
    startFirst: (options: NatsOptions) => Promise<NatsServer>,
    logger: Logger | undefined,
  ): Promise<RecoveringServer> {
    const disk = watchDisk(options);
    const server = await startFirst({ ...options, onLog: disk.onLog });
    return new RecoveringServer(server, disk, { ...options, port: server.port }, logger);
  }

  readonly trouble = (): string | undefined => (this.disk.isFull ? fullDisk : undefined);

  async stop(): Promise<void> {
    this.stopping.abort();
    await Promise.all([this.server.stop(), this.exited]);
  }

  private async supervise(): Promise<NatsExit> {
    for (;;) {
      await Promise.race([this.server.exited, this.disk.filled]);
      if (!this.disk.isFull || this.stopping.signal.aborted) return this.server.exited;
      this.logger?.error({ folder: this.options.folder }, fullDisk);
      if (!(await this.restartWhenFreed())) return this.server.exited;
      this.logger?.info({}, "the disk has space again, and the embedded nats-server has restarted");
    }
  }

  /** Resolves to false if the server is to stay stopped. Until there is space, the old process still serves reads. */
  private async restartWhenFreed(): Promise<boolean> {
    const { signal } = this.stopping;
    for (;;) {
      await delay(pollMs, undefined, { signal }).catch(ignore);
      if (signal.aborted) return false;
      if (!(await hasSpace(this.options.folder))) continue;
      // Kill the server, so that it does not save the state that the failed write left in its memory. Every write that
      // it acknowledged is already on disk.
      this.server.signal("SIGKILL");
      await this.server.exited;
      const disk = watchDisk(this.options);
      try {
        this.server = await startNats({ ...this.options, onLog: disk.onLog });
      } catch (error) {
        if (disk.isFull || mentionsFullDisk(messageOf(error))) continue;
        this.logger?.error({ cause: messageOf(error) }, "cannot restart the embedded nats-server");
        return false;
      }
      this.disk = disk;
      if (signal.aborted) await this.server.stop();
      return !signal.aborted;
    }
  }
}

/** Reads the log of one nats-server process. */
interface DiskWatch {
  isFull: boolean;
  /** Resolves when `isFull` becomes true. */
  readonly filled: Promise<void>;
  onLog(line: string): void;
}

function watchDisk({ folder, onLog }: NatsOptions): DiskWatch {
  let onFilled = ignore;
  const watch: DiskWatch = {
    isFull: false,
    filled: new Promise((resolve) => {
      onFilled = resolve;
    }),
    onLog(line) {
      onLog?.(line);
      if (!mentionsFullDisk(line)) return;
      // Only an error about a file of the store counts. NATS also logs text that a client chose, but in quotes.
      const pathAt = line.indexOf(folder);
      if (pathAt === -1 || line.slice(0, pathAt).includes('"')) return;
      watch.isFull = true;
      onFilled();
    },
  };
  return watch;
}

/** Tests by writing a file, because the free space that a disk reports takes no account of quotas. */
async function hasSpace(folder: string): Promise<boolean> {
  const [path, bytes] = [join(folder, "space-test"), neededMib * 1024 * 1024];
  try {
    const { bavail, bsize } = await statfs(folder);
    if (bavail * bsize < bytes) return false;
    await writeFile(path, randomBytes(bytes), { flush: true });
    return true;
  } catch {
    return false;
  } finally {
    // A file that stays behind is overwritten by the next test.
    await rm(path, { force: true }).catch(ignore);
  }
}
