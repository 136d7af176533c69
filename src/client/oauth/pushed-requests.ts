import { clientCredentials, invalidRequestUri, par } from "../../actors/oauth/par.js";
import { isOrdinaryObject } from "../../engine/base/json.js";
import { withFields } from "../../engine/base/with-fields.js";
import { andThen } from "../../engine/client/and-then.js";
import type { CallOptions } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type InputOf, newTokenSecret, type ResultOf, TokenClient } from "../shared/tokens.js";

type Par = typeof par;

/** RFC 9126, section 2.2. */
const prefix = "urn:ietf:params:oauth:request_uri:";

/** Pushed authorisation requests (RFC 9126). */
export class PushedRequests {
  readonly #requests: TokenClient<Par>;

  constructor(commands: CommandClient) {
    this.#requests = new TokenClient(commands, par, invalidRequestUri);
  }

  /**
   * Stores a request and returns its `requestUri`. You may pass the posted form as the parameters, because
   * the client's credentials are removed before sending.
   */
  async push(
    request: InputOf<Par, "push">,
    options?: CallOptions,
  ): Promise<ResultOf<Par, "push"> & { requestUri: string }> {
    const { verifier, tokenFor } = newTokenSecret();
    const parameters = withoutCredentials(request.parameters);
    const pushed = this.#requests.calls().push(withFields(request, { parameters, verifier }), options);
    return andThen(pushed, (result) => withFields(result, { requestUri: `${prefix}${tokenFor(result.id)}` }));
  }

  /** Returns the request's parameters. It succeeds only once, and only for the client that pushed them. */
  consume(
    requestUri: string,
    request: InputOf<Par, "consume">,
    options?: CallOptions,
  ): Promise<ResultOf<Par, "consume">> {
    const token =
      typeof requestUri === "string" && requestUri.startsWith(prefix) ? requestUri.slice(prefix.length) : "";
    return this.#requests.present(token, options, (calls, proof, callOptions) =>
      calls.consume(withFields(request, { proof }), callOptions),
    );
  }
}

type Form = InputOf<Par, "push">["parameters"];

function withoutCredentials(parameters: Form): Form {
  // Pass a Map or URLSearchParams through unchanged, so that it is refused. Copying its properties would push
  // an empty form.
  if (!isOrdinaryObject(parameters)) return parameters;
  return Object.fromEntries(Object.entries(parameters).filter(([name]) => !clientCredentials.includes(name)));
}
