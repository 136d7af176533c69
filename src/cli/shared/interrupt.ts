import { LatchlogError } from "../../engine/base/errors.js";

/**
 * Returns a signal that aborts on SIGINT or SIGTERM, which then no longer end the process. A second signal does
 * not force an exit, because under npm one Ctrl-C arrives twice.
 */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"]) process.on(name, () => controller.abort());
  return controller.signal;
}

/** Runs `work` with a signal that aborts on Ctrl-C. If it is interrupted, the error includes `advice`. */
export async function interruptibly<T>(
  advice: string,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const signal = interruption();
  try {
    return await work(signal);
  } catch (error) {
    throw signal.aborted ? new LatchlogError("interrupted", `interrupted; ${advice}`) : error;
  }
}
