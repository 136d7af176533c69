import { hash } from "node:crypto";
import type { z } from "zod";
import { sessionToken, sessionTokenPrefix } from "../../actors/api-keys/session-token.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { newSecret } from "../shared/secret.js";

export type NewSessionToken = Pick<z.input<typeof sessionToken.commands.mint.input>, "scopes" | "ttlSeconds">;

/** Short-lived stand-ins for API keys. `sessionTokenIndex` verifies them. */
export class SessionTokens {
  readonly #commands: CommandClient;

  constructor(commands: CommandClient) {
    this.#commands = commands;
  }

  /** The key is not judged here, but each time that the token is verified. The secret is shown this once. */
  mint(
    keySecret: string,
    token: NewSessionToken = {},
    options?: Omit<CallOptions, "lane">,
  ): Promise<Positioned<{ id: string; secret: string; expiresAt: number }>> {
    const secret = newSecret(sessionTokenPrefix);
    const data = { ...token, parentSecret: keySecret, proof: hash("sha256", secret) };
    return callsTo(this.#commands, sessionToken, undefined, { secret }).mint(data, options);
  }

  revoke(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, sessionToken, id).revoke({}, options);
  }
}
