import type { Projection } from "../model/projection.js";
import { apiKeyDirectory } from "./api-key-directory.js";
import { apiKeyIndex } from "./api-key-index.js";
import { credentialIndex } from "./credential-index.js";
import { grantIndex } from "./grant-index.js";
import { jwksIndex } from "./jwks-index.js";
import { peerIndex } from "./peer-index.js";
import { recordIndex } from "./record-index.js";
import { revokedTokens } from "./revoked-tokens.js";
import { sessionIndex } from "./session-index.js";
import { sessionTokenIndex } from "./session-token-index.js";

export { memoryCredentials } from "./credential-index.js";
export { memoryPeers } from "./peer-index.js";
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
