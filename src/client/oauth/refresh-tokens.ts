import { refreshToken } from "../../actors/oauth/refresh-token.js";
import { invalidGrant } from "../../actors/shared/one-time.js";
import { andThen } from "../../engine/client/and-then.js";
import type { CallOptions, Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type InputOf, ignoreRefusal, mint, type ResultOf, TokenClient } from "../shared/tokens.js";

type Family = typeof refreshToken;

type NewRefreshToken = InputOf<Family, "issue">;
type RefreshRequest = InputOf<Family, "rotate">;

/** Refresh tokens (RFC 6749, section 6) that rotate, and whose reuse revokes their family (RFC 9700). */
export class RefreshTokens {
  readonly #families: TokenClient<Family>;

  constructor(commands: CommandClient) {
    this.#families = new TokenClient(commands, refreshToken, invalidGrant);
  }

  /** Starts a family for a grant that has no authorisation code, such as a device's. */
  async issue(
    grant: NewRefreshToken,
    options?: CallOptions,
  ): Promise<Positioned<{ familyId: string; refreshToken: string; expiresAt: number }>> {
    const { verifier, tokenFor } = mint();
    const issued = this.#families.calls().issue({ ...grant, verifier }, options);
    return andThen(issued, ({ id, ...rest }) => ({ ...rest, familyId: id, refreshToken: tokenFor(id) }));
  }

  /** Spends the token and gives the next. Otherwise it is `invalid_grant` or `invalid_scope`. */
  async rotate(
    token: string,
    request: RefreshRequest,
    options?: CallOptions,
  ): Promise<ResultOf<Family, "rotate"> & { refreshToken: string }> {
    const { verifier: nextVerifier, tokenFor } = mint();
    return andThen(
      this.#families.present(token, options, (calls, proof, callOptions) =>
        calls.rotate({ ...request, proof, nextVerifier }, callOptions),
      ),
      (grant) => ({ ...grant, refreshToken: tokenFor(grant.familyId) }),
    );
  }

  /** The family of a token that is live, for introspection (RFC 7662). It spends nothing. */
  inspect(
    token: string,
    options?: Omit<CallOptions, "lane">,
  ): Promise<ResultOf<Family, "inspect"> | undefined> {
    const found = this.#families.present(token, options, (calls, proof, callOptions) =>
      calls.inspect({ proof }, callOptions),
    );
    return ignoreRefusal(invalidGrant.code, found);
  }

  /** Revokes the family of a client's token, and says whether it was one. To RFC 7009, neither is an error. */
  revoke(token: string, request: InputOf<Family, "surrender">, options?: CallOptions): Promise<boolean> {
    const revoked = this.#families.present(token, options, (calls, proof, callOptions) =>
      calls.surrender({ ...request, proof }, callOptions),
    );
    return andThen(ignoreRefusal(invalidGrant.code, revoked), (result) => result !== undefined);
  }
}
