import { invalidSession, session } from "../../actors/sessions/session.js";
import { signOut } from "../../actors/sessions/sign-out.js";
import { backoffMs, retryPolicies } from "../../engine/base/retry.js";
import { systemRuntime } from "../../engine/base/system-runtime.js";
import { withFields } from "../../engine/base/with-fields.js";
import { andThen } from "../../engine/client/and-then.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { UnsettledError } from "../../engine/client/errors.js";
import { type InputOf, ignoreRefusal, newTokenSecret, type ResultOf, TokenClient } from "../shared/tokens.js";

type Session = typeof session;
type DirectOptions = Omit<CallOptions, "lane">;
type SignOutRequest = Positioned<{ id: string }>;

const defaultSignOutTimeoutMs = 30_000;

/** Users' sessions, each identified by its token. To verify sessions in memory, follow `sessionIndex`. */
export class Sessions {
  readonly #commands: CommandClient;
  readonly #sessions: TokenClient<Session>;

  constructor(commands: CommandClient) {
    this.#commands = commands;
    this.#sessions = new TokenClient(commands, session, invalidSession);
  }

  /** Creates a session, and returns the token to put in its cookie. The token cannot be retrieved again. */
  async create(
    fields: InputOf<Session, "create">,
    options?: CallOptions,
  ): Promise<ResultOf<Session, "create"> & { token: string }> {
    const { verifier, tokenFor } = newTokenSecret();
    const created = this.#sessions.calls().create(withFields(fields, { verifier }), options);
    return andThen(created, (result) => withFields(result, { token: tokenFor(result.id) }));
  }

  /** Returns the token's session if it is active, or undefined. This is a strong read. */
  verify(token: string, options?: DirectOptions): Promise<ResultOf<Session, "verify"> | undefined> {
    const found = this.#sessions.present(token, options, (calls, proof, callOptions) =>
      calls.verify({ proof }, callOptions),
    );
    return ignoreRefusal(invalidSession.code, found);
  }

  /** Replaces the given fields of the session's data. Null removes a field. */
  merge(token: string, data: Record<string, unknown>, options?: DirectOptions): Promise<Positioned<object>> {
    return this.#sessions.present(token, options, (calls, proof, callOptions) =>
      calls.merge({ proof, data }, callOptions),
    );
  }

  /**
   * Extends the session to `ttlSeconds` from now, up to its maximum lifetime. It never shortens a session.
   */
  extend(
    token: string,
    extension: InputOf<Session, "extend"> = {},
    options?: DirectOptions,
  ): Promise<ResultOf<Session, "extend">> {
    return this.#sessions.present(token, options, (calls, proof, callOptions) =>
      calls.extend(withFields(extension, { proof }), callOptions),
    );
  }

  /** Ends the session, and resolves to whether there was one to end. */
  end(token: string, options?: DirectOptions): Promise<boolean> {
    const ended = this.#sessions.present(token, options, (calls, proof, callOptions) =>
      calls.end({ proof }, callOptions),
    );
    return andThen(ignoreRefusal(invalidSession.code, ended), (result) => result !== undefined);
  }

  /**
   * Ends a user's sessions, and revokes their authorisation codes and refresh token families. With
   * `clientId`, it revokes only that client's codes and families.
   *
   * It resolves when the sign-out is complete. Once the request is committed, the hosts complete it even if
   * this process dies.
   */
  signOut(request: InputOf<typeof signOut, "request">, options: CallOptions = {}): Promise<SignOutRequest> {
    const requested = callsTo(this.#commands, signOut, undefined).request(request, options);
    return andThen(requested, (committed) => this.#whenDone(committed, options));
  }

  /** Polls a committed sign-out until it is complete. */
  async #whenDone(request: SignOutRequest, options: CallOptions): Promise<SignOutRequest> {
    const { tenant, timeoutMs = defaultSignOutTimeoutMs } = options;
    const giveUpAt = performance.now() + timeoutMs;
    const { get } = callsTo(this.#commands, signOut, request.id);
    for (let polls = 0; performance.now() < giveUpAt; polls++) {
      await systemRuntime.sleep(backoffMs(systemRuntime, retryPolicies.poll, polls));
      const state = await get({}, { tenant, lane: "direct", timeoutMs: options.timeoutMs }).catch(
        (error: unknown) => {
          if (!(error instanceof UnsettledError)) throw error;
        },
      );
      if (state?.status === "completed") return request;
    }
    const problem = `the sign-out is committed and will be carried out, but was not done in ${timeoutMs} ms`;
    const retry = (): Promise<SignOutRequest> => this.#whenDone(request, options);
    throw new UnsettledError("committed_not_done", problem, request.id, retry, request.position);
  }
}
