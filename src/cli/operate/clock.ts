import type { Command } from "commander";
import { limits } from "../../engine/base/limits.js";
import { resultOf } from "../../engine/model/decision.js";
import { clockResetRequest } from "../../engine/protocol/messages.js";
import { type ClientFlags, clientCommand, withLatch } from "../shared/connection.js";
import { printValue } from "../shared/output.js";

export function addClock(program: Command): void {
  const clock = program.command("clock").description("recover from a clock that was ahead");

  clientCommand(clock, "reset")
    .description("set back the time of the partitions that decided commands while the clock was ahead")
    .action(async (flags: ClientFlags) => {
      const options = { lane: "direct", timeoutMs: 2 * limits.clockResetMs } as const;
      const result = resultOf(await withLatch(flags, (latch) => latch.send(clockResetRequest, options)));
      const partitions = [result.partitions].flat();
      await printValue(
        flags,
        result,
        partitions.length === 0
          ? ["No partition is waiting for a reset."]
          : [
              `Set back the time of ${partitions.join(", ")}.`,
              "Sessions, refresh tokens and one-time values in these partitions are void. Other values keep their dates:",
              "`latchlog audit replay --since now` lists those that are dated ahead.",
            ],
      );
    });
}
