import type { Actor } from "../model/actor.js";
import type { Reaction } from "../model/reaction.js";
import { apiKey } from "./api-key.js";
import { authCode } from "./auth-code.js";
import { credential } from "./credential.js";
import { dpopJti } from "./dpop-jti.js";
import { grants } from "./grants.js";
import { eraseSigningKeys, keyManager } from "./key-manager.js";
import { keyUsage } from "./key-usage.js";
import { peer } from "./peer.js";
import { rateWindow } from "./rate-window.js";
import { refreshToken } from "./refresh-token.js";
import { sessionToken } from "./session-token.js";
import { sharding, spreadPlan } from "./sharding/index.js";
import { subject } from "./subject.js";
import { tokenBucket } from "./token-bucket.js";
import { version } from "./version.js";

export {
  apiKey,
  authCode,
  credential,
  dpopJti,
  grants,
  keyUsage,
  peer,
  refreshToken,
  sessionToken,
  sharding,
  subject,
  version,
};

/** The actors that every host serves. */
export const builtInActors: readonly Actor[] = [
  apiKey,
  subject,
  peer,
  credential,
  sessionToken,
  keyUsage,
  tokenBucket,
  rateWindow,
  keyManager,
  version,
  grants,
  sharding,
  dpopJti,
  authCode,
  refreshToken,
];

/** The reactions that every host runs. */
export const builtInReactions: readonly Reaction[] = [eraseSigningKeys, spreadPlan];
