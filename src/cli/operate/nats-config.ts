import type { Command } from "commander";
import { actorsOption, type DefinitionFlags, loadDefinitions } from "../shared/definitions.js";
import { readJsonFile } from "../shared/json-input.js";
import { printLines } from "../shared/output.js";

export function addNatsConfig(program: Command): void {
  program
    .command("nats-config <callers.json>")
    .description("print the NATS accounts for a list of callers, as in infra/nats")
    .addOption(actorsOption())
    .action(async (file: string, flags: DefinitionFlags) => {
      const { builtInActors } = await import("../../actors/index.js");
      const { renderAccounts } = await import("../../tools/embedded/accounts.js");
      const { Registry } = await import("../../engine/model/registry.js");
      const { groups } = new Registry([...builtInActors, ...(await loadDefinitions(flags.actors)).actors]);
      const accounts = renderAccounts(await readJsonFile(file), [...groups.values()]);
      await printLines(accounts.trimEnd().split("\n"));
    });
}
