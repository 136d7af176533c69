import { refreshToken } from "../../actors/oauth/refresh-token.js";
import { invalidGrant } from "../../actors/shared/one-time.js";
import { withFields } from "../../engine/base/with-fields.js";
import { andThen } from "../../engine/client/and-then.js";
import type { CallOptions, Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type InputOf, ignoreRefusal, newTokenSecret, type ResultOf, TokenClient } from "../shared/tokens.js";

type Family = typeof refreshToken;

type NewRefreshToken = InputOf<Family, "issue">;
type RefreshRequest = InputOf<Family, "rotate">;

/**
 * Rotating refresh tokens (RFC 6749, section 6). Reusing a spent token revokes its whole family (RFC 9700).
 */
export class RefreshTokens {
  readonly #families: TokenClient<Family>;

  constructor(commands: CommandClient) {
    this.#families = new TokenClient(commands, refreshToken, invalidGrant);
  }

  /** Starts a token family for a grant that has no authorisation code, such as a device grant. */
  async issue(
    grant: NewRefreshToken,
    options?: CallOptions,
  ): Promise<Positioned<{ familyId: string; refreshToken: string; expiresAt: number }>> {
    const { verifier, tokenFor } = newTokenSecret();
    const issued = this.#families.calls().issue(withFields(grant, { verifier }), options);
    return andThen(issued, ({ id, ...rest }) =>
      withFields(rest, { familyId: id, refreshToken: tokenFor(id) }),
    );
  }

  /** Consumes the token and returns the next one. It may be refused as `invalid_grant` or `invalid_scope`. */
  async rotate(
    token: string,
    request: RefreshRequest,
    options?: CallOptions,
  ): Promise<ResultOf<Family, "rotate"> & { refreshToken: string }> {
    const { verifier: nextVerifier, tokenFor } = newTokenSecret();
    return andThen(
      this.#families.present(token, options, (calls, proof, callOptions) =>
        calls.rotate(withFields(request, { proof, nextVerifier }), callOptions),
      ),
      (grant) => withFields(grant, { refreshToken: tokenFor(grant.familyId) }),
    );
  }

  /**
   * Returns a live token's family, for introspection (RFC 7662), or undefined. It does not consume the token.
   */
  inspect(
    token: string,
    options?: Omit<CallOptions, "lane">,
  ): Promise<ResultOf<Family, "inspect"> | undefined> {
    const found = this.#families.present(token, options, (calls, proof, callOptions) =>
      calls.inspect({ proof }, callOptions),
    );
    return ignoreRefusal(invalidGrant.code, found);
  }

  /**
   * Revokes the token's family on behalf of its client. It resolves to false for an invalid token, which RFC
   * 7009 does not treat as an error.
   */
  revoke(token: string, request: InputOf<Family, "surrender">, options?: CallOptions): Promise<boolean> {
    const revoked = this.#families.present(token, options, (calls, proof, callOptions) =>
      calls.surrender(withFields(request, { proof }), callOptions),
    );
    return andThen(ignoreRefusal(invalidGrant.code, revoked), (result) => result !== undefined);
  }
}
