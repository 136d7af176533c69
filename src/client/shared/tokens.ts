import type { z } from "zod";
import { parseToken, proofOf, verifierOf } from "../../actors/shared/proof.js";
import { andThen } from "../../engine/client/and-then.js";
import { type CallOptions, type Calls, callsTo } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type RefusedError, refusedHere } from "../../engine/client/errors.js";
import type { Actor } from "../../engine/model/actor.js";
import type { Refusal } from "../../engine/model/decision.js";
import { newSecret } from "./secret.js";

/** A command's input, less what the client derives from a secret. */
export type InputOf<A extends Actor, Name extends keyof A["commands"]> = Omit<
  z.input<A["commands"][Name]["input"]>,
  "verifier" | "nextVerifier" | "proof"
>;

export type ResultOf<A extends Actor, Name extends keyof Calls<A>> = Calls<A>[Name] extends (
  ...args: never[]
) => Promise<infer Result>
  ? Result
  : never;

/** A new secret: what the host is to keep of it, and the token that it makes with an ID. */
export function mint(): { readonly verifier: string; tokenFor(id: string): string } {
  const secret = newSecret("");
  return { verifier: verifierOf(proofOf(secret)), tokenFor: (id) => `${id}.${secret}` };
}

/** Uses the tokens of one actor. Whatever is wrong with a token, a stranger gets the one refusal. */
export class TokenClient<A extends Actor> {
  constructor(
    private readonly commands: CommandClient,
    private readonly actor: A,
    private readonly opaqueRefusal: Refusal,
  ) {}

  calls(id?: string): Calls<A> {
    return callsTo(this.commands, this.actor, id);
  }

  /** The proof goes on the direct lane unless the caller says otherwise: the queue would store it. */
  async present<Result>(
    token: string,
    options: CallOptions | undefined,
    send: (calls: Calls<A>, proof: string, options: CallOptions) => Promise<Result>,
  ): Promise<Result> {
    const presented = parseToken(token);
    if (presented === undefined) throw refusedHere(this.opaqueRefusal);
    return andThen(
      send(this.calls(presented.id), presented.proof, { ...options, lane: options?.lane ?? "direct" }),
      (result) => result,
      (refusal) => Promise.reject(isUnknownKey(refusal) ? refusedHere(this.opaqueRefusal) : refusal),
    );
  }
}

function isUnknownKey({ code }: RefusedError): boolean {
  return code === "not_found" || code === "invalid_key";
}

/** For a call to which a refusal with this code is an answer. */
export function ignoreRefusal<Result>(code: string, call: Promise<Result>): Promise<Result | undefined> {
  return andThen<Result, Result | undefined>(
    call,
    (result) => result,
    (refusal) => (refusal.code === code ? undefined : Promise.reject(refusal)),
  );
}
