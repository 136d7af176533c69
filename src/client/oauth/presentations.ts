import { invalidNonce, vpRequest } from "../../actors/oauth/vp-request.js";
import { withoutColons } from "../../actors/shared/proof.js";
import { withFields } from "../../engine/base/with-fields.js";
import { andThen } from "../../engine/client/and-then.js";
import type { CallOptions } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type InputOf, newTokenSecret, type ResultOf, TokenClient } from "../shared/tokens.js";

type VpRequest = typeof vpRequest;

/**
 * Requests for a verifiable presentation. To record the result of checking a presentation, use the request's
 * ID: `latch.actor(vpRequest, id).verify()`.
 */
export class Presentations {
  readonly #requests: TokenClient<VpRequest>;

  constructor(commands: CommandClient) {
    this.#requests = new TokenClient(commands, vpRequest, invalidNonce);
  }

  /** Opens a request and returns its nonce. The nonce identifies the request, and is safe to use in a URL. */
  async open(
    request: InputOf<VpRequest, "open">,
    options?: CallOptions,
  ): Promise<ResultOf<VpRequest, "open"> & { nonce: string }> {
    const { verifier, tokenFor } = newTokenSecret();
    const opened = this.#requests.calls().open(withFields(request, { verifier }), options);
    return andThen(opened, (result) => withFields(result, { nonce: withoutColons(tokenFor(result.id)) }));
  }

  /** Consumes the nonce to which a presentation is bound, and returns its request. */
  receive(nonce: string, options?: CallOptions): Promise<ResultOf<VpRequest, "receive">> {
    return this.#requests.present(nonce, options, (calls, proof, callOptions) =>
      calls.receive({ proof }, callOptions),
    );
  }
}
