import type { Commands } from "../commands.js";
import { Codes } from "./codes.js";
import { RefreshTokens } from "./refresh-tokens.js";

/** The state of an authorisation server. Secrets are made here, and only hashes of them leave the process. */
export interface OAuth {
  readonly codes: Codes;
  readonly refreshTokens: RefreshTokens;
}

export function oauthOn(commands: Commands): OAuth {
  return { codes: new Codes(commands), refreshTokens: new RefreshTokens(commands) };
}
