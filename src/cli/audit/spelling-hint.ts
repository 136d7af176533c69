import { quote } from "../../engine/base/errors.js";

/**
 * Returns a sentence to follow an empty result if the filter's `actor` or `actor.command` is not built in, so that
 * an auditor does not mistake a misspelt name for a lack of activity. Otherwise it returns an empty string.
 */
export async function spellingHint(action: string | undefined): Promise<string> {
  if (action === undefined) return "";
  const { builtInActors } = await import("../../actors/index.js");
  const [name = "", command] = action.split(".");
  const actor = builtInActors.find((each) => each.name === name);
  if (actor === undefined) {
    const names = builtInActors.map((each) => each.name).join(", ");
    return ` Is ${quote(name)} one of your own actors? The built-in ones are ${names}.`;
  }
  if (command === undefined || Object.hasOwn(actor.commands, command)) return "";
  return ` ${name} has no command ${quote(command)}. It has ${Object.keys(actor.commands).join(", ")}.`;
}
