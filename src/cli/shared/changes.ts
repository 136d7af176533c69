import { InvalidArgumentError, Option } from "commander";
import type { Latch } from "../../client/latch.js";
import { type ClientFlags, withLatch } from "./connection.js";
import { printValue } from "./output.js";

export interface ChangeFlags extends ClientFlags {
  readonly until: "committed" | "everywhere";
}

/** Whoever takes access away by hand wants to know that it is gone, so the default is to wait for that. */
export function untilOption(): Option {
  return new Option(
    "--until <when>",
    "return once it is stored, or once no process can be serving without it",
  )
    .choices(["committed", "everywhere"])
    .default("everywhere");
}

/** Makes a change, and says so, as in `revoked k-1`. */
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

/** An update with no flag is a mistake, and must not pass for a change. */
export function assertChanges(changes: object, suchAs: string): void {
  if (Object.values(changes).some((change) => change !== undefined)) return;
  throw new InvalidArgumentError(`say what to change, such as ${suchAs}`);
}
