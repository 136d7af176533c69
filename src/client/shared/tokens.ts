import type { z } from "zod";
import { parseToken, proofOf, verifierOf } from "../../actors/shared/proof.js";
import { withFields } from "../../engine/base/with-fields.js";
import { andThen } from "../../engine/client/and-then.js";
import { type CallOptions, type Calls, callsTo } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { localRefusal, type RefusedError } from "../../engine/client/errors.js";
import type { Refusal } from "../../engine/model/decision.js";
import type { Actor } from "../../engine/model/types.js";
import { newSecret } from "./secret.js";

/** A command's input, without the fields that the client derives from a secret. */
export type InputOf<A extends Actor, Name extends keyof A["commands"]> = Omit<
  z.input<A["commands"][Name]["input"]>,
  "verifier" | "nextVerifier" | "proof"
>;

/** The value to which a command's call resolves. */
export type ResultOf<A extends Actor, Name extends keyof Calls<A>> = Calls<A>[Name] extends (
  ...args: never[]
) => Promise<infer Result>
  ? Result
  : never;

/**
 * Generates a token's secret. Returns the verifier for the host to store, and a function that builds the
 * token, `<id>.<secret>`, once the host has assigned an ID.
 */
export function newTokenSecret(): { readonly verifier: string; tokenFor(id: string): string } {
  const secret = newSecret("");
  return { verifier: verifierOf(proofOf(secret)), tokenFor: (id) => `${id}.${secret}` };
}

/**
 * Sends commands to one actor on behalf of a token's holder. A malformed, unknown or wrong token always gets
 * the same refusal, so that an unauthorised caller learns nothing from it.
 */
export class TokenClient<A extends Actor> {
  constructor(
    private readonly commands: CommandClient,
    private readonly actor: A,
    private readonly opaqueRefusal: Refusal,
  ) {}

  calls(id?: string): Calls<A> {
    return callsTo(this.commands, this.actor, id);
  }

  /**
   * Parses a token, and calls `send` with its proof, which is the hash of its secret. The lane defaults to
   * direct, because the queued lane would store the proof in a stream.
   */
  present<Result>(
    token: string,
    options: CallOptions | undefined,
    send: (calls: Calls<A>, proof: string, options: CallOptions) => Promise<Result>,
  ): Promise<Result> {
    const presented = parseToken(token);
    if (presented === undefined) return Promise.reject(localRefusal(this.opaqueRefusal));
    return andThen(
      send(
        this.calls(presented.id),
        presented.proof,
        withFields(options ?? {}, { lane: options?.lane ?? "direct" }),
      ),
      (result) => result,
      (refusal) => Promise.reject(isUnknownKey(refusal) ? localRefusal(this.opaqueRefusal) : refusal),
    );
  }
}

function isUnknownKey({ code }: RefusedError): boolean {
  return code === "not_found" || code === "invalid_key";
}

/** Resolves to undefined if the call is refused with `code`. Every other outcome passes through. */
export function ignoreRefusal<Result>(code: string, call: Promise<Result>): Promise<Result | undefined> {
  return andThen<Result, Result | undefined>(
    call,
    (result) => result,
    (refusal) => (refusal.code === code ? undefined : Promise.reject(refusal)),
  );
}
