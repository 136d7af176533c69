import { subject } from "../../actors/api-keys/subject.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";

/** The owners of API keys. While one is frozen, none of its keys or session tokens verifies. */
export class Subjects {
  readonly #commands: CommandClient;

  constructor(commands: CommandClient) {
    this.#commands = commands;
  }

  freeze(
    owner: string,
    options: CallOptions & { readonly reason?: string } = {},
  ): Promise<Positioned<object>> {
    return callsTo(this.#commands, subject, owner).freeze({ reason: options.reason }, options);
  }

  unfreeze(owner: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, subject, owner).unfreeze({}, options);
  }
}
