import type { z } from "zod";
import type { Keyed } from "../model/command.js";
import type { Decision, Empty } from "../model/decision.js";
import type { Actor, CommandKind } from "../model/types.js";
import type { Reply, Request } from "../protocol/messages.js";
import type { CommandClient, SendOptions } from "./command-client.js";
import { RefusedError } from "./errors.js";

export type CallOptions = SendOptions &
  Pick<Request, "id" | "tenant" | "deadline" | "correlationId" | "remember">;

export type Positioned<Result> = Result & { readonly position: string };

type Call<C, Extra> = C extends {
  input: infer Input extends z.ZodType;
  decide(...args: never[]): Decision<infer Result>;
}
  ? (
      ...args: Empty extends z.input<Input>
        ? [data?: z.input<Input>, options?: CallOptions]
        : [data: z.input<Input>, options?: CallOptions]
    ) => Promise<Positioned<Result & Extra>>
  : never;

/** An actor's commands of the given kinds, as functions. Each rejects with a `RefusedError` if refused. */
export type Calls<A extends Actor, Kind extends CommandKind = CommandKind, Extra = unknown> = {
  readonly [Name in keyof A["commands"] as A["commands"][Name] extends { kind: Kind } ? Name : never]: Call<
    A["commands"][Name],
    Extra
  >;
};

type KeyedNames<A extends Actor> = {
  [Name in keyof A["commands"]]: A["commands"][Name] extends Keyed ? Name : never;
}[keyof A["commands"]];

/**
 * The calls that need no key. For an actor with one state per key, these are its create commands, its searches, and
 * the commands that derive their own key.
 */
export type KeylessCalls<A extends Actor> = A["per"] extends "key"
  ? Calls<A, "create" | "search"> & Pick<Calls<A>, KeyedNames<A> & keyof Calls<A>>
  : Calls<A>;

/**
 * Returns one function for each of an actor's commands, bound to `key`. The object is a proxy, so the cost of
 * creating it does not depend on the number of commands.
 *
 * The fields of `extra` are added to every result, including a result from `retry()`. Use it to return a secret
 * that only the client knows.
 */
export function callsTo<A extends Actor, Extra extends object = Empty>(
  commands: CommandClient,
  actor: A,
  key: string | undefined,
  extra?: Extra,
): Calls<A, CommandKind, Extra>;
export function callsTo(
  commands: CommandClient,
  actor: Actor,
  key: string | undefined,
  extra?: object,
): object {
  commands.registerActor(actor);
  const finish = (reply: Reply): object => {
    if (!reply.ok) throw new RefusedError(reply);
    return Object.assign(reply.result, extra, { position: reply.position });
  };
  const callOf =
    (command: string) =>
    (data: unknown, options: CallOptions = {}): Promise<object> => {
      const { id, tenant, deadline, correlationId, remember } = options;
      return commands.send(
        { id, tenant, actor: actor.name, key, command, data, deadline, correlationId, remember },
        options,
        finish,
      );
    };
  return new Proxy(actor.commands, {
    get: (known, name) => (typeof name === "string" && Object.hasOwn(known, name) ? callOf(name) : undefined),
  });
}
