import { closeSync, fsyncSync, openSync, writeSync } from "node:fs";
import { arch, availableParallelism, cpus, release, totalmem, type } from "node:os";
import { join } from "node:path";
import { median } from "./measure.js";

export interface Machine {
  cpu: string;
  cores: number;
  memoryGiB: number;
  os: string;
  node: string;
  /** The minimum latency of a durable write. It is the figure that differs most between machines. */
  fsyncP50Ms: number;
}

export function describeMachine(folder: string): Machine {
  return {
    cpu: cpus()[0]?.model ?? "an unknown processor",
    cores: availableParallelism(),
    memoryGiB: totalmem() / 2 ** 30,
    os: `${type()} ${release()} ${arch()}`,
    node: process.versions.node,
    fsyncP50Ms: timeFsync(join(folder, "fsync")),
  };
}

function timeFsync(path: string): number {
  const file = openSync(path, "a");
  const timesMs = Array.from({ length: 200 }, () => {
    const startedMs = performance.now();
    writeSync(file, Buffer.alloc(256));
    fsyncSync(file);
    return performance.now() - startedMs;
  });
  closeSync(file);
  return median(timesMs);
}
