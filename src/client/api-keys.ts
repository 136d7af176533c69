import { hash, randomBytes } from "node:crypto";
import type { z } from "zod";
import { apiKey } from "../actors/api-key.js";
import { type CallOptions, callsTo, type Positioned } from "./calls.js";
import type { Commands } from "./commands.js";

export type NewApiKey = Omit<z.input<typeof apiKey.commands.create.input>, "hash" | "prefix">;

/** API keys. The secret is made here, and only its hash leaves this process. */
export class ApiKeys {
  readonly #commands: Commands;

  constructor(commands: Commands) {
    this.#commands = commands;
  }

  /** The secret is shown this once. */
  create(key: NewApiKey, options?: CallOptions): Promise<Positioned<{ id: string; secret: string }>> {
    const secret = `lk_${randomBytes(32).toString("base64url")}`;
    const data = { ...key, hash: hash("sha256", secret), prefix: secret.slice(0, 10) };
    return callsTo(this.#commands, apiKey, undefined, { secret }).create(data, options);
  }

  revoke(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, apiKey, id).revoke({}, options);
  }
}
