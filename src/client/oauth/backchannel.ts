import { ciba } from "../../actors/oauth/ciba.js";
import { invalidGrant } from "../../actors/shared/one-time.js";
import { withoutColons } from "../../actors/shared/proof.js";
import { andThen } from "../../engine/client/and-then.js";
import type { CallOptions } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type InputOf, mint, type ResultOf, TokenClient } from "../shared/tokens.js";

type Ciba = typeof ciba;

/** The client's side of CIBA. The user's side goes by ID: `latch.actor(ciba, id).approve(…)`. */
export class Backchannel {
  readonly #requests: TokenClient<Ciba>;

  constructor(commands: CommandClient) {
    this.#requests = new TokenClient(commands, ciba, invalidGrant);
  }

  async request(
    request: InputOf<Ciba, "request">,
    options?: CallOptions,
  ): Promise<ResultOf<Ciba, "request"> & { authReqId: string }> {
    const { verifier, tokenFor } = mint();
    const requested = this.#requests.calls().request({ ...request, verifier }, options);
    return andThen(requested, (result) => ({ ...result, authReqId: withoutColons(tokenFor(result.id)) }));
  }

  /** Gives the grant once. Until then it is refused, with the code that the token endpoint is to send. */
  poll(
    authReqId: string,
    request: InputOf<Ciba, "poll">,
    options?: CallOptions,
  ): Promise<ResultOf<Ciba, "poll">> {
    return this.#requests.present(authReqId, options, (calls, proof, callOptions) =>
      calls.poll({ ...request, proof }, callOptions),
    );
  }
}
