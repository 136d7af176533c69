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

/** A command to a key that exists, or to an actor that always does. Any other key is `not_found`. */
export function command<S, Input extends z.ZodType, R extends object, Prepared = undefined>(
  spec: CommandOptions<S, Input, Prepared> & { decide: Handler<S, Input, Prepared, Decision<R>> },
): Command<S, Input, R, "change"> {
  return { ...spec, kind: "change" };
}

/**
 * A command that brings a key into being. One that exists is `already_exists`. It sees no state, and
 * says `never` for it, so that the actor's state is inferred from its other commands.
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

/** A command to a key that may or may not exist. */
command.upsert = <S, Input extends z.ZodType, R extends object, Prepared = undefined>(
  spec: CommandOptions<S, Input, Prepared> & { decide: Handler<S | undefined, Input, Prepared, Decision<R>> },
): Command<S, Input, R, "upsert"> => ({ ...spec, kind: "upsert" });

/** A strong read: it sees every command acknowledged before it, and leaves no audit entry. */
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

/** What a sender checks before the data becomes JSON. `command` is undefined if it does not know the actor. */
export function checkBeforeSending(command: Command | undefined, data: unknown): void {
  synchronous(command?.beforeSending?.(data), "a command", "beforeSending");
  assertSerialisable(data, "data");
}

/** The key that a command makes from its input, if it is `keyed`. */
export function derivedKey(command: Command, input: unknown, vault: Vault): string | undefined {
  return synchronous(command.keyedBy?.(input, vault.mac), "a command", "keyedBy");
}

export function isRead({ kind }: Pick<Command, "kind">): boolean {
  return kind === "query" || kind === "search";
}

/**
 * Which commands this one may share a message with on the direct lane, where a message's replies come
 * together: none, others that have a prepare step, or (undefined) others that have not.
 */
export function batchClassOf({ prepare, alone }: Command): "slow" | "none" | undefined {
  return alone ? "none" : prepare && "slow";
}

/** A result is plain data, so only a refusal has methods. */
function isRefused(returned: object): returned is Refused {
  return "detailing" in returned && typeof returned.detailing === "function";
}
