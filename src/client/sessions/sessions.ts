import { invalidSession, session } from "../../actors/sessions/session.js";
import { signOut } from "../../actors/sessions/sign-out.js";
import { backoffMs, retryPolicies } from "../../engine/base/retry.js";
import { systemRuntime } from "../../engine/base/system-runtime.js";
import { andThen } from "../../engine/client/and-then.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { UnsettledError } from "../../engine/client/errors.js";
import { Bearer, type InputOf, mint, type ResultOf, unless } from "../shared/tokens.js";

type Session = typeof session;
type DirectOptions = Omit<CallOptions, "lane">;
type SignOutRequest = Positioned<{ id: string }>;

const signOutMs = 30_000;

/** Users' sessions, by their tokens. `sessionIndex` verifies them in memory. */
export class Sessions {
  readonly #commands: CommandClient;
  readonly #sessions: Bearer<Session>;

  constructor(commands: CommandClient) {
    this.#commands = commands;
    this.#sessions = new Bearer(commands, session, invalidSession);
  }

  /** The token is for the cookie, and is shown this once. */
  async create(
    fields: InputOf<Session, "create">,
    options?: CallOptions,
  ): Promise<ResultOf<Session, "create"> & { token: string }> {
    const { verifier, tokenFor } = mint();
    const created = this.#sessions.calls().create({ ...fields, verifier }, options);
    return andThen(created, (result) => ({ ...result, token: tokenFor(result.id) }));
  }

  /** The session, by a strong read, if the token is of one that is active. */
  verify(token: string, options?: DirectOptions): Promise<ResultOf<Session, "verify"> | undefined> {
    const found = this.#sessions.present(token, options, (calls, proof, how) => calls.verify({ proof }, how));
    return unless(invalidSession.code, found);
  }

  /** Replaces the fields of the session's data that it names. Null removes one. */
  merge(token: string, data: Record<string, unknown>, options?: DirectOptions): Promise<Positioned<object>> {
    return this.#sessions.present(token, options, (calls, proof, how) => calls.merge({ proof, data }, how));
  }

  extend(
    token: string,
    extension: InputOf<Session, "extend"> = {},
    options?: DirectOptions,
  ): Promise<ResultOf<Session, "extend">> {
    return this.#sessions.present(token, options, (calls, proof, how) =>
      calls.extend({ ...extension, proof }, how),
    );
  }

  /** Says whether there was a session to end. */
  end(token: string, options?: DirectOptions): Promise<boolean> {
    const ended = this.#sessions.present(token, options, (calls, proof, how) => calls.end({ proof }, how));
    return andThen(unless(invalidSession.code, ended), (result) => result !== undefined);
  }

  /**
   * Ends a user's sessions and revokes their codes and refresh families; with `clientId`, only that client's
   * codes and families. It resolves when that is done. The hosts finish it even if this process dies.
   */
  signOut(wish: InputOf<typeof signOut, "request">, options: CallOptions = {}): Promise<SignOutRequest> {
    const requested = callsTo(this.#commands, signOut, undefined).request(wish, options);
    return andThen(requested, (committed) => this.#whenDone(committed, options));
  }

  async #whenDone(wish: SignOutRequest, options: CallOptions): Promise<SignOutRequest> {
    const { tenant, timeoutMs = signOutMs } = options;
    const giveUpAt = performance.now() + timeoutMs;
    const { get } = callsTo(this.#commands, signOut, wish.id);
    for (let looks = 0; performance.now() < giveUpAt; looks++) {
      await systemRuntime.sleep(backoffMs(systemRuntime, retryPolicies.poll, looks));
      const state = await get({}, { tenant, lane: "direct", timeoutMs: options.timeoutMs }).catch(
        (error: unknown) => {
          if (!(error instanceof UnsettledError)) throw error;
        },
      );
      if (state?.status === "completed") return wish;
    }
    const problem = `the sign-out is committed and will be carried out, but was not done in ${timeoutMs} ms`;
    const again = (): Promise<SignOutRequest> => this.#whenDone(wish, options);
    throw new UnsettledError("committed_not_done", problem, wish.id, again, wish.position);
  }
}
