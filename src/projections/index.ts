import type { Projection } from "../engine/model/projection.js";
import { apiKeyDirectory } from "./api-keys/api-key-directory.js";
import { apiKeyIndex } from "./api-keys/api-key-index.js";
import { sessionTokenIndex } from "./api-keys/session-token-index.js";
import { revokedTokens } from "./oauth/revoked-tokens.js";
import { credentialIndex } from "./peers/credential-index.js";
import { peerIndex } from "./peers/peer-index.js";
import { recordIndex } from "./records/record-index.js";
import { sessionIndex } from "./sessions/session-index.js";
import { jwksIndex } from "./signing/jwks-index.js";
import { grantIndex } from "./system/grant-index.js";

export { memoryCredentials } from "./peers/credential-index.js";
export { memoryPeers } from "./peers/peer-index.js";
export {
  apiKeyDirectory,
  apiKeyIndex,
  credentialIndex,
  grantIndex,
  peerIndex,
  revokedTokens,
  sessionIndex,
  sessionTokenIndex,
};

/** The built-in projections, which `latchlog rebuild` and the format tests replay. */
export const builtInProjections: readonly Projection[] = [
  jwksIndex,
  apiKeyIndex,
  apiKeyDirectory,
  sessionTokenIndex,
  peerIndex,
  credentialIndex,
  recordIndex,
  grantIndex,
  sessionIndex,
  revokedTokens,
];
