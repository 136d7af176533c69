import { hash } from "node:crypto";
import type { z } from "zod";
import { sessionToken, sessionTokenPrefix } from "../../actors/api-keys/session-token.js";
import { withFields } from "../../engine/base/with-fields.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { newSecret } from "../shared/secret.js";

export type NewSessionToken = Pick<z.input<typeof sessionToken.commands.mint.input>, "scopes" | "ttlSeconds">;

/** Short-lived tokens that stand in for API keys. To verify them, follow `sessionTokenIndex`. */
export class SessionTokens {
  readonly #commands: CommandClient;

  constructor(commands: CommandClient) {
    this.#commands = commands;
  }

  /**
   * Mints a token from an API key's secret. The key is not checked now, but each time the token is verified.
   * The token's secret cannot be retrieved again.
   */
  mint(
    keySecret: string,
    token: NewSessionToken = {},
    options?: Omit<CallOptions, "lane">,
  ): Promise<Positioned<{ id: string; secret: string; expiresAt: number }>> {
    const secret = newSecret(sessionTokenPrefix);
    const data = withFields(token, { parentSecret: keySecret, proof: hash("sha256", secret) });
    return callsTo(this.#commands, sessionToken, undefined, { secret }).mint(data, options);
  }

  /** Revokes one token. Its API key is not affected. */
  revoke(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, sessionToken, id).revoke({}, options);
  }
}
