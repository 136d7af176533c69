import type { Command } from "commander";
import type { Latch } from "../../client/latch.js";
import { messageOf, quote } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { type ChangeFlags, printChange, untilOption } from "../shared/changes.js";
import { clientCommand, withLatch } from "../shared/connection.js";
import { note } from "../shared/output.js";

export function addSubjects(program: Command): void {
  const subjects = program.command("subjects").description("freeze and unfreeze the owners of API keys");

  clientCommand(subjects, "freeze <owner>")
    .description("stop all of an owner's keys and session tokens from verifying")
    .option("--reason <text>", "why, for the audit log")
    .addOption(untilOption())
    .action(async (owner: string, flags: ChangeFlags & { reason?: string }) => {
      const { reason, until } = flags;
      await printChange(flags, owner, "froze", (latch) => latch.subjects.freeze(owner, { reason, until }));
      await warnIfKeyless(owner, flags);
    });

  clientCommand(subjects, "unfreeze <owner>")
    .description("let them verify again")
    .addOption(untilOption())
    .action(async (owner: string, flags: ChangeFlags) => {
      const { until } = flags;
      await printChange(flags, owner, "unfroze", (latch) => latch.subjects.unfreeze(owner, { until }));
      await warnIfKeyless(owner, flags);
    });
}

/**
 * Warns if the subject has no keys, which usually means a misspelt name or the wrong tenant. It is not an error,
 * because a subject may be frozen before it gets a key. It runs after the change, so that it cannot delay a freeze.
 */
async function warnIfKeyless(owner: string, flags: ChangeFlags): Promise<void> {
  const warning = await withLatch(flags, async (latch) =>
    (await hasKey(latch, owner))
      ? undefined
      : `${quote(owner)} has no keys in the tenant ${quote(latch.tenant)}. Check the spelling, and --tenant.`,
  ).catch((error: unknown) => `Could not check whether ${quote(owner)} has any keys: ${messageOf(error)}.`);
  if (warning) note(flags, warning);
}

async function hasKey(latch: Latch, owner: string): Promise<boolean> {
  const { apiKeyDirectory } = await import("../../projections/api-keys/api-key-directory.js");
  // The follower has just caught up, so it needs no lease.
  const keys = await latch.follow(apiKeyDirectory, { serveStale: true });
  let after: string | undefined;
  do {
    const { items, next } = keys.list({ includeRevoked: true, limit: limits.pageItems, after });
    if (items.some((key) => key.owner === owner)) return true;
    after = next;
  } while (after !== undefined);
  return false;
}
