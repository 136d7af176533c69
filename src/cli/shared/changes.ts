import { InvalidArgumentError, Option } from "commander";
import type { Latch } from "../../client/latch.js";
import { type ClientFlags, withLatch } from "./connection.js";
import { printValue } from "./output.js";

export interface ChangeFlags extends ClientFlags {
  readonly until: "committed" | "everywhere";
}

/**
 * The `--until` flag. It defaults to `everywhere`, because an operator who removes access wants to know that it
 * is gone.
 */
export function untilOption(): Option {
  return new Option(
    "--until <when>",
    "return once it is stored, or once no process can be serving without it",
  )
    .choices(["committed", "everywhere"])
    .default("everywhere");
}

/** Makes a change and prints a confirmation, such as `revoked k-1`. */
export function printChange(
  flags: ChangeFlags,
  id: string,
  done: string,
  change: (latch: Latch) => Promise<{ readonly position: string }>,
): Promise<void> {
  return withLatch(flags, async (latch) => {
    const { position } = await change(latch);
    const everywhere = flags.until === "everywhere";
    await printValue(flags, { id, position, everywhere }, [
      `${done} ${id}${everywhere ? " everywhere" : ""}`,
    ]);
  });
}

/** Throws if an update has no flags, so that the mistake is not reported as a successful change. */
export function assertChanges(changes: object, suchAs: string): void {
  if (Object.values(changes).some((change) => change !== undefined)) return;
  throw new InvalidArgumentError(`say what to change, such as ${suchAs}`);
}
