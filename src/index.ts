// The public API of `latchlog`. Keep the blank line after each heading: it stops the formatter from sorting
// exports across sections.

// Connecting, and sending commands

export { connect, type Latch } from "./client/latch.js";
export { LatchlogError } from "./engine/base/errors.js";
export type { CallOptions, Calls, Positioned } from "./engine/client/calls.js";
export type { SendOptions } from "./engine/client/command-client.js";
export { RefusedError, UnsettledError } from "./engine/client/errors.js";
export type { ConnectOptions } from "./engine/client/options.js";
export type { Status } from "./engine/client/status.js";
export type { Lane, Reply, Request } from "./engine/protocol/messages.js";

// Following projections

export type { FollowOptions } from "./client/shared/follow-options.js";
export type { Following } from "./engine/follower/follow.js";
export type { FollowerStatus } from "./engine/follower/follower.js";
export type { Change } from "./engine/follower/projector.js";

// The client's APIs for keys, feeds, peers, rate limits, records and webhooks

export { readyFamilies } from "./actors/records/built-in-families.js";
export { defineFamily, type Family } from "./actors/records/family.js";
export type { ApiKeyChanges, ApiKeyRotation, IssuedKey, NewApiKey } from "./client/api-keys/api-keys.js";
export type {
  Feed,
  PermissionChange,
  PermissionFilter,
  Revocation,
  WatchOptions,
} from "./client/feeds/index.js";
export type { Credentials } from "./client/peers/credentials.js";
export type { Peers } from "./client/peers/peers.js";
export type { Allowance, KeyLimiter, LimiterOptions } from "./client/rate-limits/key-limiter.js";
export { recordIn } from "./client/records/codec.js";
export type { FollowedRecords } from "./client/records/followed-records.js";
export type { RecordPage, RecordReads, StoredRecord } from "./client/records/reads.js";
export type { RecordBatch } from "./client/records/record-batch.js";
export type { Records, RecordsOptions } from "./client/records/records.js";
export type { Integration, NewIntegration, WebhookDelivery } from "./client/webhooks/webhooks.js";

// Built-in actors

export {
  apiKey,
  authCode,
  challenge,
  ciba,
  credential,
  credentialOffer,
  deviceCode,
  dpopJti,
  grants,
  par,
  peer,
  permissionChanges,
  records,
  refreshToken,
  revocationFeed,
  samlAssertion,
  samlRequest,
  session,
  sessionToken,
  sharding,
  subject,
  tokenRevocation,
  version,
  vpRequest,
} from "./actors/index.js";
export type { EncryptedCredential } from "./actors/peers/credential.js";
export { rateWindow } from "./actors/rate-limits/rate-window.js";
export { tokenBucket } from "./actors/rate-limits/token-bucket.js";
export type { PublicJwk } from "./actors/signing/jwt-keys.js";
export { keyManager } from "./actors/signing/key-manager.js";
export { signingKey } from "./actors/signing/signing-key.js";
export { trust } from "./actors/signing/trust.js";

// Built-in projections

export type { ListedKey, ListKeysOptions } from "./projections/api-keys/api-key-directory.js";
export type { KeyVerdict } from "./projections/api-keys/api-key-index.js";
export type { VerifiedKey } from "./projections/api-keys/key-table.js";
export type { TokenVerdict, VerifiedToken } from "./projections/api-keys/session-token-index.js";
export {
  apiKeyIndex,
  memoryCredentials,
  memoryPeers,
  revokedTokens,
  sessionIndex,
  sessionTokenIndex,
} from "./projections/index.js";
export type { CredentialStore } from "./projections/peers/credential-index.js";
export type { Peer, PeerIdentity, PeerReads } from "./projections/peers/peer-index.js";
export type { SessionVerdict } from "./projections/sessions/session-index.js";
export type { Page } from "./projections/shared/page.js";
export type { Invalid, InvalidReason, VerifyOptions } from "./projections/shared/verdict.js";
export { type Jwks, jwksIndex } from "./projections/signing/jwks-index.js";

// Defining your own actors, projections and reactions

export { instant, sha256Hex } from "./engine/base/schemas.js";
export { defineActor } from "./engine/model/actor.js";
export { command, type Keyed, keyed, query } from "./engine/model/command.js";
export { type Accepted, accept, type Empty, type Refused, refuse } from "./engine/model/decision.js";
export { defineEvents, type Events, to, type Versions, versions } from "./engine/model/events.js";
export { defineGroup, type Group } from "./engine/model/group.js";
export { defineProjection, type Freshness, mirror, type Projection } from "./engine/model/projection.js";
export { defineReaction, type Reaction, type ReactionContext } from "./engine/model/reaction.js";
export { type Index, index, type Rows } from "./engine/model/rows.js";
export { type SearchPage, search } from "./engine/model/search.js";
export type { Actor, Command, Context, PrepareContext, StateOf } from "./engine/model/types.js";
export { type Sealed, sealed } from "./engine/model/vault.js";

// Reading the audit log

export { type AuditEntry, type AuditNotice, type AuditQuery, readAudit } from "./tools/audit/read/entries.js";
