import { subject } from "../../actors/api-keys/subject.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";

/** The owners of API keys. While an owner is frozen, all its keys and session tokens fail verification. */
export class Subjects {
  readonly #commands: CommandClient;

  constructor(commands: CommandClient) {
    this.#commands = commands;
  }

  /** Blocks all the owner's keys and session tokens until you unfreeze it. */
  freeze(
    owner: string,
    options: CallOptions & { readonly reason?: string } = {},
  ): Promise<Positioned<object>> {
    return callsTo(this.#commands, subject, owner).freeze({ reason: options.reason }, options);
  }

  /** Lets the owner's keys and session tokens pass verification again. */
  unfreeze(owner: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, subject, owner).unfreeze({}, options);
  }
}
