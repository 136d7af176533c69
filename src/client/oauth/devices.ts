import { randomInt } from "node:crypto";
import { deviceCode } from "../../actors/oauth/device-code.js";
import { typedCode, userCode } from "../../actors/oauth/user-code.js";
import { rateWindow } from "../../actors/rate-limits/rate-window.js";
import { authLimits } from "../../actors/shared/limits.js";
import { invalidGrant } from "../../actors/shared/one-time.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { andThen } from "../../engine/client/and-then.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type RefusedError, refusedHere } from "../../engine/client/errors.js";
import { type InputOf, mint, type ResultOf, TokenClient } from "../shared/tokens.js";

type Device = typeof deviceCode;

/** These calls are several commands each, so they take only what can hold for all of them. */
type StepOptions = Pick<CallOptions, "tenant" | "correlationId" | "timeoutMs">;

export interface TypedUserCode {
  readonly userCode: string;
  /** Whose wrong guesses are counted together: the signed-in user's ID, or else an IP address. */
  readonly typedBy: string;
}

/** No vowels, so no words, and nothing that looks like a digit (RFC 8628, section 6.1). */
const alphabet = "BCDFGHJKLMNPQRSTVWXZ";

/** With a million codes live, one draw in 25,600 is taken. */
const maxReserveAttempts = 5;

const guessLimit = {
  limit: authLimits.userCodeGuesses,
  windowSeconds: authLimits.userCodeGuessSeconds,
  sliding: true,
};

/** The device authorisation grant (RFC 8628). */
export class Devices {
  readonly #commands: CommandClient;
  readonly #devices: TokenClient<Device>;

  constructor(commands: CommandClient) {
    this.#commands = commands;
    this.#devices = new TokenClient(commands, deviceCode, invalidGrant);
  }

  async request(
    request: InputOf<Device, "request">,
    options?: StepOptions,
  ): Promise<ResultOf<Device, "request"> & { deviceCode: string; userCode: string }> {
    const { verifier, tokenFor } = mint();
    return andThen(this.#devices.calls().request({ ...request, verifier }, options), (device) =>
      andThen(this.#reserve(device, maxReserveAttempts, options), (code) => ({
        ...device,
        deviceCode: tokenFor(device.id),
        userCode: code,
      })),
    );
  }

  /** Gives the grant once. Until then it is refused, with the code that the token endpoint is to send. */
  poll(
    code: string,
    request: InputOf<Device, "poll">,
    options?: CallOptions,
  ): Promise<ResultOf<Device, "poll">> {
    return this.#devices.present(code, options, (calls, proof, callOptions) =>
      calls.poll({ ...request, proof }, callOptions),
    );
  }

  /** What to show the user. Otherwise it is `invalid_user_code` or `rate_limited`, as the next two are. */
  review(typed: TypedUserCode, options?: StepOptions): Promise<ResultOf<Device, "review">> {
    return this.#withUserCode(typed, options, (id) => this.#devices.calls(id).review({}, options));
  }

  approve(
    typed: TypedUserCode,
    approval: InputOf<Device, "approve">,
    options?: StepOptions,
  ): Promise<Positioned<object>> {
    return this.#withUserCode(typed, options, (id) => this.#devices.calls(id).approve(approval, options));
  }

  deny(typed: TypedUserCode, options?: StepOptions): Promise<Positioned<object>> {
    return this.#withUserCode(typed, options, (id) => this.#devices.calls(id).deny({}, options));
  }

  #reserve(
    device: { id: string; expiresInSeconds: number },
    attemptsLeft: number,
    options?: StepOptions,
  ): Promise<string> {
    const half = (): string => Array.from({ length: 4 }, () => alphabet[randomInt(alphabet.length)]).join("");
    const code = `${half()}-${half()}`;
    const reservation = { code, deviceId: device.id, ttlSeconds: device.expiresInSeconds };
    return andThen(
      callsTo(this.#commands, userCode, undefined).reserve(reservation, options),
      () => code,
      (refusal) =>
        refusal.code === "already_exists" && attemptsLeft > 1
          ? this.#reserve(device, attemptsLeft - 1, options)
          : Promise.reject(refusal),
    );
  }

  /** A guess is counted before it is tried, so that many at once cannot pass the limit. A right one is given back. */
  async #withUserCode<Result>(
    { userCode: code, typedBy }: TypedUserCode,
    options: StepOptions | undefined,
    use: (deviceId: string) => Promise<Result>,
  ): Promise<Result> {
    if (typeof typedBy !== "string" || typedBy === "") {
      throw new LatchlogError("invalid_input", "typedBy: expected the user's ID or an IP address");
    }
    if (!typedCode.safeParse(code).success) throw invalidUserCode();
    const guesses = callsTo(this.#commands, rateWindow, `user-code:${typedBy}`);
    const codes = callsTo(this.#commands, userCode, undefined);
    const found = andThen(guesses.increment(guessLimit, options), () => codes.find({ code }, options));
    const used = andThen(found, ({ deviceId }) =>
      andThen(guesses.decrement({}, options), () => use(deviceId)),
    );
    return andThen(
      used,
      (result) => result,
      (refusal) => Promise.reject(invalidCodeRefusals.includes(refusal.code) ? invalidUserCode() : refusal),
    );
  }
}

const invalidCodeRefusals = ["not_found", "already_decided", "expired_token"];

function invalidUserCode(): RefusedError {
  return refusedHere({ code: "invalid_user_code", message: "the code is wrong, expired or used" });
}
