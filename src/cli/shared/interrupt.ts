import { LatchlogError } from "../../engine/base/errors.js";

/**
 * From now on, SIGINT and SIGTERM ask the command to stop instead of ending the process. A second one
 * changes nothing: under npm, one Ctrl-C arrives twice.
 */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"]) process.on(name, () => controller.abort());
  return controller.signal;
}

/** Runs `work`, which stops cleanly at Ctrl-C. The error then says `whatNow`. */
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
