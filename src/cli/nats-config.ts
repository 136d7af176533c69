import { readFile } from "node:fs/promises";
import type { Command } from "commander";
import { LatchlogError, messageOf } from "../model/errors.js";
import { decodeText } from "../model/text.js";
import { actorsOption, type DefinitionFlags, loadDefinitions } from "./definitions.js";
import { printLines } from "./output.js";

export function addNatsConfig(program: Command): void {
  program
    .command("nats-config <callers.json>")
    .description("print the NATS accounts for a list of callers, as in infra/nats")
    .addOption(actorsOption())
    .action(async (file: string, flags: DefinitionFlags) => {
      const { builtInActors } = await import("../actors/index.js");
      const { renderAccounts } = await import("../embedded/accounts.js");
      const { Registry } = await import("../model/registry.js");
      const { groups } = new Registry([...builtInActors, ...(await loadDefinitions(flags.actors)).actors]);
      const accounts = renderAccounts(await readJson(file), [...groups.values()]);
      await printLines(accounts.trimEnd().split("\n"));
    });
}

async function readJson(file: string): Promise<unknown> {
  try {
    return JSON.parse(decodeText(await readFile(file), file));
  } catch (cause) {
    throw new LatchlogError("invalid_option", `cannot read ${file} as JSON: ${messageOf(cause)}`, { cause });
  }
}
