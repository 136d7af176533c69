import type { z } from "zod";
import type { Command } from "./command.js";
import type { Vault } from "./vault.js";

export interface Keyed {
  readonly takesNoKey: true;
}

/** Gives a command its `keyedBy`, and tells typed calls that it is sent with no key. */
export function keyed<C extends Command<never>>(
  keyedBy: (input: z.output<C["input"]>, mac: Vault["mac"]) => string,
  command: C,
): C & Keyed {
  return { ...command, keyedBy, directOnly: true, takesNoKey: true };
}
