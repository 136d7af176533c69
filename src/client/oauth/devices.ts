import { randomInt } from "node:crypto";
import { deviceCode } from "../../actors/oauth/device-code.js";
import { typedCode, userCode } from "../../actors/oauth/user-code.js";
import { rateWindow } from "../../actors/rate-limits/rate-window.js";
import { authLimits } from "../../actors/shared/limits.js";
import { invalidGrant } from "../../actors/shared/one-time.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { withFields } from "../../engine/base/with-fields.js";
import { andThen } from "../../engine/client/and-then.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { localRefusal, type RefusedError } from "../../engine/client/errors.js";
import { networkOf } from "../rate-limits/network.js";
import { type InputOf, newTokenSecret, type ResultOf, TokenClient } from "../shared/tokens.js";

type Device = typeof deviceCode;

/**
 * The options of a call that sends several commands. Only options that can apply to every command are
 * allowed.
 */
type StepOptions = Pick<CallOptions, "tenant" | "correlationId" | "timeoutMs">;

/** A user code as someone typed it. */
export interface TypedUserCode {
  readonly userCode: string;
  /**
   * Who typed the code: the signed-in user's ID, or else an IP address. Wrong guesses are limited per value,
   * and all the addresses of an IPv6 /64 count as one.
   */
  readonly typedBy: string;
}

/**
 * The alphabet has no vowels, so codes spell no words, and no letters that resemble digits (RFC 8628, section
 * 6.1).
 */
const alphabet = "BCDFGHJKLMNPQRSTVWXZ";

/** With a million live codes, a random code collides with one of them once in 25,600 attempts. */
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

  /**
   * Starts a request. It returns the `deviceCode` with which the device polls, and the `userCode` to display.
   */
  async request(
    request: InputOf<Device, "request">,
    options?: StepOptions,
  ): Promise<ResultOf<Device, "request"> & { deviceCode: string; userCode: string }> {
    const { verifier, tokenFor } = newTokenSecret();
    return andThen(this.#devices.calls().request(withFields(request, { verifier }), options), (device) =>
      andThen(this.#reserve(device, maxReserveAttempts, options), (code) =>
        withFields(device, { deviceCode: tokenFor(device.id), userCode: code }),
      ),
    );
  }

  /**
   * Returns the grant once the user has approved, and only once. Otherwise the call is refused with the error
   * code that the token endpoint should send.
   */
  poll(
    code: string,
    request: InputOf<Device, "poll">,
    options?: CallOptions,
  ): Promise<ResultOf<Device, "poll">> {
    return this.#devices.present(code, options, (calls, proof, callOptions) =>
      calls.poll(withFields(request, { proof }), callOptions),
    );
  }

  /** Returns the request to show to the user. It may be refused as `invalid_user_code` or `rate_limited`. */
  review(typed: TypedUserCode, options?: StepOptions): Promise<ResultOf<Device, "review">> {
    return this.#withUserCode(typed, options, (id) => this.#devices.calls(id).review({}, options));
  }

  /** Records the user's approval. It may be refused as `invalid_user_code` or `rate_limited`. */
  approve(
    typed: TypedUserCode,
    approval: InputOf<Device, "approve">,
    options?: StepOptions,
  ): Promise<Positioned<object>> {
    return this.#withUserCode(typed, options, (id) => this.#devices.calls(id).approve(approval, options));
  }

  /** Records the user's denial. It may be refused as `invalid_user_code` or `rate_limited`. */
  deny(typed: TypedUserCode, options?: StepOptions): Promise<Positioned<object>> {
    return this.#withUserCode(typed, options, (id) => this.#devices.calls(id).deny({}, options));
  }

  /** Reserves a random user code for the device, and tries another if that one is taken. */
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

  /**
   * Finds the device for a user code, and calls `use` with its ID. The guess is counted before the look-up,
   * so that concurrent guesses cannot exceed the limit. A correct guess is then subtracted again.
   */
  async #withUserCode<Result>(
    { userCode: code, typedBy }: TypedUserCode,
    options: StepOptions | undefined,
    use: (deviceId: string) => Promise<Result>,
  ): Promise<Result> {
    if (typeof typedBy !== "string" || typedBy === "") {
      throw new LatchlogError("invalid_input", "typedBy: expected the user's ID or an IP address");
    }
    if (!typedCode.safeParse(code).success) throw invalidUserCode();
    const guesses = callsTo(this.#commands, rateWindow, `user-code:${networkOf(typedBy)}`);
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
  return localRefusal({ code: "invalid_user_code", message: "the code is wrong, expired or used" });
}
