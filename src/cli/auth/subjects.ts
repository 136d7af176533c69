import type { Command } from "commander";
import { type ChangeFlags, printChange, untilOption } from "../shared/changes.js";
import { clientCommand } from "../shared/connection.js";

export function addSubjects(program: Command): void {
  const subjects = program.command("subjects").description("freeze and unfreeze the owners of API keys");

  clientCommand(subjects, "freeze <owner>")
    .description("stop all of an owner's keys and session tokens from verifying")
    .option("--reason <text>", "why, for the audit log")
    .addOption(untilOption())
    .action((owner: string, flags: ChangeFlags & { reason?: string }) => {
      const { reason, until } = flags;
      return printChange(flags, owner, "froze", (latch) => latch.subjects.freeze(owner, { reason, until }));
    });

  clientCommand(subjects, "unfreeze <owner>")
    .description("let them verify again")
    .addOption(untilOption())
    .action((owner: string, flags: ChangeFlags) =>
      printChange(flags, owner, "unfroze", (latch) => latch.subjects.unfreeze(owner, { until: flags.until })),
    );
}
