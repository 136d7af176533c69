import type { z } from "zod";
import { assertSerialisable } from "../base/json.js";
import { accept, type Decision, type Refused, type Result } from "./decision.js";
import type { Command, CommandOptions, Context } from "./types.js";
import { synchronous } from "./user-code/synchronous.js";
import type { Vault } from "./vault.js";

type Handler<S, Input extends z.ZodType, Prepared, Out> = (
  state: S,
  input: z.output<Input>,
  context: Context<Prepared>,
) => Out;

/**
 * Defines a command that changes an existing state. If the key does not exist, the command is refused with
 * `not_found`.
 */
export function command<S, Input extends z.ZodType, R extends object, Prepared = undefined>(
  spec: CommandOptions<S, Input, Prepared> & { decide: Handler<S, Input, Prepared, Decision<R>> },
): Command<S, Input, R, "change"> {
  return { ...spec, kind: "change" };
}

/**
 * Defines a command that creates a key. If the key already exists, the command is refused with `already_exists`.
 * The handler receives no state. Its state type is `never`, so that TypeScript infers the actor's state type from
 * the other commands.
 */
command.create = <Input extends z.ZodType, R extends object, Prepared = undefined>(
  spec: CommandOptions<unknown, Input, Prepared> & {
    decide(input: z.output<Input>, context: Context<Prepared>): Decision<R>;
  },
): Command<never, Input, R, "create"> => {
  const decide: Handler<unknown, Input, Prepared, Decision<R>> = (_, input, context) =>
    spec.decide(input, context);
  return { ...spec, kind: "create", decide };
};

/** Defines a command that runs whether or not its key exists. */
command.upsert = <S, Input extends z.ZodType, R extends object, Prepared = undefined>(
  spec: CommandOptions<S, Input, Prepared> & { decide: Handler<S | undefined, Input, Prepared, Decision<R>> },
): Command<S, Input, R, "upsert"> => ({ ...spec, kind: "upsert" });

/** Defines a strong read. It sees every command that was acknowledged before it, and is not logged. */
export function query<S, Input extends z.ZodType, R extends Result, Prepared = undefined>(
  spec: Pick<
    CommandOptions<S, Input, Prepared>,
    "input" | "shardBy" | "keyedBy" | "directOnly" | "prepare"
  > & {
    read: Handler<S, Input, Prepared, R | Refused>;
  },
): Command<S, Input, R, "query"> {
  const { read, ...options } = spec;
  const decide: Handler<S, Input, Prepared, Decision<R>> = (state, input, context) => {
    const returned = synchronous(read(state, input, context), "a query", "read");
    return isRefused(returned) ? returned : accept().returning(returned);
  };
  return { ...options, kind: "query", decide };
}

/** Marks a command whose key is derived from its input, so that typed calls take no key. */
export interface Keyed {
  readonly takesNoKey: true;
}

/** Makes a command derive its key from its input. The command then takes no key, and must use the direct lane. */
export function keyed<C extends Command<never>>(
  keyedBy: (input: z.output<C["input"]>, mac: Vault["mac"]) => string,
  command: C,
): C & Keyed {
  return { ...command, keyedBy, directOnly: true, takesNoKey: true };
}

/**
 * Checks a command's data before it is converted to JSON. `command` is undefined if the sender does not have the
 * actor's definition.
 */
export function checkBeforeSending(command: Command | undefined, data: unknown): void {
  synchronous(command?.beforeSending?.(data), "a command", "beforeSending");
  assertSerialisable(data, "data");
}

/** Returns the key that a `keyed` command derives from its input, or undefined for any other command. */
export function derivedKey(command: Command, input: unknown, vault: Vault): string | undefined {
  return synchronous(command.keyedBy?.(input, vault.mac), "a command", "keyedBy");
}

export function isRead({ kind }: Pick<Command, "kind">): boolean {
  return kind === "query" || kind === "search";
}

/**
 * Returns a command's batch class for the direct lane. Only commands of the same class share a message, because
 * the replies to one message are sent together.
 * - `none`: the command is always sent in its own message.
 * - `slow`: the command has a prepare step.
 * - undefined: any other command.
 */
export function batchClassOf({ prepare, alone }: Command): "slow" | "none" | undefined {
  return alone ? "none" : prepare && "slow";
}

/** Tells a refusal from a result by its method. A result is plain data, so it has no methods. */
function isRefused(returned: object): returned is Refused {
  return "detailing" in returned && typeof returned.detailing === "function";
}
