import { authCode } from "../../actors/oauth/auth-code.js";
import { invalidGrant } from "../../actors/shared/one-time.js";
import { withFields } from "../../engine/base/with-fields.js";
import { andThen } from "../../engine/client/and-then.js";
import type { CallOptions, Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type InputOf, newTokenSecret, type ResultOf, TokenClient } from "../shared/tokens.js";

type AuthCode = typeof authCode;
type Redemption = InputOf<AuthCode, "redeem">;

type NewCode = InputOf<AuthCode, "issue">;

type CodeRedemption = Omit<Redemption, "refresh"> & {
  /** The settings of the new refresh token family, or false to issue no refresh token. */
  readonly refresh?: Omit<NonNullable<Redemption["refresh"]>, "verifier"> | false | undefined;
};

/** Authorisation codes (RFC 6749, section 4.1), with PKCE (RFC 7636). */
export class Codes {
  readonly #codes: TokenClient<AuthCode>;

  constructor(commands: CommandClient) {
    this.#codes = new TokenClient(commands, authCode, invalidGrant);
  }

  /** Issues a single-use authorisation code. */
  async issue(
    grant: NewCode,
    options?: CallOptions,
  ): Promise<Positioned<{ id: string; code: string; expiresAt: number }>> {
    const { verifier, tokenFor } = newTokenSecret();
    const issued = this.#codes.calls().issue(withFields(grant, { verifier }), options);
    return andThen(issued, (result) => withFields(result, { code: tokenFor(result.id) }));
  }

  /**
   * Consumes the code and starts a refresh token family, in one commit. A code that cannot be redeemed is
   * refused as `invalid_grant`.
   */
  async redeem(
    code: string,
    { refresh: refreshSettings = {}, ...request }: CodeRedemption,
    options?: CallOptions,
  ): Promise<ResultOf<AuthCode, "redeem"> & { refreshToken: string | undefined }> {
    const { verifier, tokenFor } = newTokenSecret();
    const refresh = refreshSettings === false ? undefined : withFields(refreshSettings, { verifier });
    return andThen(
      this.#codes.present(code, options, (calls, proof, callOptions) =>
        calls.redeem(withFields(request, { proof, refresh }), callOptions),
      ),
      (grant) => withFields(grant, { refreshToken: grant.familyId && tokenFor(grant.familyId) }),
    );
  }
}
