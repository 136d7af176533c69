import { credentialOffer } from "../../actors/oauth/credential-offer.js";
import { invalidGrant } from "../../actors/shared/one-time.js";
import { withFields } from "../../engine/base/with-fields.js";
import { andThen } from "../../engine/client/and-then.js";
import type { CallOptions } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type InputOf, newTokenSecret, type ResultOf, TokenClient } from "../shared/tokens.js";

type Offer = typeof credentialOffer;

/** Offers of a verifiable credential, each with a pre-authorised code. */
export class CredentialOffers {
  readonly #offers: TokenClient<Offer>;

  constructor(commands: CommandClient) {
    this.#offers = new TokenClient(commands, credentialOffer, invalidGrant);
  }

  /** Creates an offer, and returns its pre-authorised code. */
  async create(
    offer: InputOf<Offer, "create">,
    options?: Omit<CallOptions, "lane">,
  ): Promise<ResultOf<Offer, "create"> & { preAuthorizedCode: string }> {
    const { verifier, tokenFor } = newTokenSecret();
    const created = this.#offers.calls().create(withFields(offer, { verifier }), options);
    return andThen(created, (result) => withFields(result, { preAuthorizedCode: tokenFor(result.id) }));
  }

  /** Consumes a pre-authorised code, and returns its offer. */
  claim(
    preAuthorizedCode: string,
    request: InputOf<Offer, "claim"> = {},
    options?: Omit<CallOptions, "lane">,
  ): Promise<ResultOf<Offer, "claim">> {
    return this.#offers.present(preAuthorizedCode, options, (calls, proof, callOptions) =>
      calls.claim(withFields(request, { proof }), callOptions),
    );
  }
}
