import { tokenRevocation } from "../../actors/oauth/token-revocation.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { type CallOptions, callsTo } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { RefusedError } from "../../engine/client/errors.js";
import type { InputOf } from "../shared/tokens.js";
import { Backchannel } from "./backchannel.js";
import { Codes } from "./codes.js";
import { CredentialOffers } from "./credential-offers.js";
import { Devices } from "./devices.js";
import { Presentations } from "./presentations.js";
import { PushedRequests } from "./pushed-requests.js";
import { RefreshTokens } from "./refresh-tokens.js";

/**
 * The state of an OAuth authorisation server. Secrets are generated in this process, and only their hashes
 * are sent to Latchlog.
 */
export interface OAuth {
  /** Authorisation codes. */
  readonly codes: Codes;
  /** Rotating refresh tokens. */
  readonly refreshTokens: RefreshTokens;
  /** Pushed authorisation requests. */
  readonly par: PushedRequests;
  /** The device authorisation grant. */
  readonly devices: Devices;
  /** Client-Initiated Backchannel Authentication. */
  readonly ciba: Backchannel;
  /** Offers of a verifiable credential. */
  readonly credentialOffers: CredentialOffers;
  /** Requests for a verifiable presentation. */
  readonly vpRequests: Presentations;

  /**
   * Adds access tokens to the deny-list. Each token is a separate command, so a failed call may have revoked
   * only some. If it rejects, call it again with all the tokens.
   */
  revokeTokens(
    tokens: Iterable<InputOf<typeof tokenRevocation, "revoke">>,
    options?: Omit<CallOptions, "id">,
  ): Promise<void>;
}

export function oauthOn(commands: CommandClient): OAuth {
  return {
    codes: new Codes(commands),
    refreshTokens: new RefreshTokens(commands),
    par: new PushedRequests(commands),
    devices: new Devices(commands),
    ciba: new Backchannel(commands),
    credentialOffers: new CredentialOffers(commands),
    vpRequests: new Presentations(commands),
    async revokeTokens(tokens, options) {
      const { revoke } = callsTo(commands, tokenRevocation, undefined);
      const all = [...tokens];
      const failures: unknown[] = [];
      // Collect refusals and carry on, so that one bad token does not leave the later ones unrevoked.
      for (let start = 0; start < all.length; start += limits.batchCommands) {
        const batch = all.slice(start, start + limits.batchCommands);
        await Promise.all(
          batch.map((token) => revoke(token, options).catch((error) => failures.push(error))),
        );
        const unsettled = failures.find((error) => !(error instanceof RefusedError));
        if (unsettled)
          throw new LatchlogError(
            "outcome_unknown",
            "some of the tokens may not be revoked; revoke them all again",
            { cause: unsettled },
          );
      }
      if (failures.length > 0) throw failures[0];
    },
  };
}
