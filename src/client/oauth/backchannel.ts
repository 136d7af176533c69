import { ciba } from "../../actors/oauth/ciba.js";
import { invalidGrant } from "../../actors/shared/one-time.js";
import { withoutColons } from "../../actors/shared/proof.js";
import { withFields } from "../../engine/base/with-fields.js";
import { andThen } from "../../engine/client/and-then.js";
import type { CallOptions } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type InputOf, newTokenSecret, type ResultOf, TokenClient } from "../shared/tokens.js";

type Ciba = typeof ciba;

/**
 * The OAuth client's side of Client-Initiated Backchannel Authentication (CIBA). To record the user's
 * decision, use the request's ID: `latch.actor(ciba, id).approve(…)`.
 */
export class Backchannel {
  readonly #requests: TokenClient<Ciba>;

  constructor(commands: CommandClient) {
    this.#requests = new TokenClient(commands, ciba, invalidGrant);
  }

  /** Starts an authentication request, and returns the `authReqId` with which the client polls. */
  async request(
    request: InputOf<Ciba, "request">,
    options?: CallOptions,
  ): Promise<ResultOf<Ciba, "request"> & { authReqId: string }> {
    const { verifier, tokenFor } = newTokenSecret();
    const requested = this.#requests.calls().request(withFields(request, { verifier }), options);
    return andThen(requested, (result) =>
      withFields(result, { authReqId: withoutColons(tokenFor(result.id)) }),
    );
  }

  /**
   * Returns the grant once the user has approved, and only once. Otherwise the call is refused with the error
   * code that the token endpoint should send.
   */
  poll(
    authReqId: string,
    request: InputOf<Ciba, "poll">,
    options?: CallOptions,
  ): Promise<ResultOf<Ciba, "poll">> {
    return this.#requests.present(authReqId, options, (calls, proof, callOptions) =>
      calls.poll(withFields(request, { proof }), callOptions),
    );
  }
}
