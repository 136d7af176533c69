// The client

// What comes built in
export { apiKey, credential, dpopJti, grants, peer, sessionToken, subject, version } from "./actors/index.js";
export type { CallOptions, Calls } from "./client/calls.js";
export type { SendOptions } from "./client/commands.js";
export { RefusedError, UnsettledError } from "./client/errors.js";
export type { Change } from "./client/folding.js";
export type { FollowerStatus } from "./client/follower.js";
export type { Following, FollowOptions } from "./client/following.js";
export { connect, type Latch } from "./client/latch.js";
export type { ConnectOptions } from "./client/options.js";
export type { Status } from "./client/status.js";
// Your own actors and projections
export { type Actor, defineActor, type StateOf } from "./model/actor.js";
export { type Context, command, query } from "./model/command.js";
export { accept, refuse } from "./model/decision.js";
export { LatchlogError } from "./model/errors.js";
export { defineEvents, to, versions } from "./model/events.js";
export { defineGroup } from "./model/group.js";
export { mirror } from "./model/mirror.js";
export { defineProjection, type Freshness, type Projection } from "./model/projection.js";
export { defineReaction, type ReactionContext } from "./model/reaction.js";
export { instant, instantInput, sha256Hex } from "./model/schemas.js";
export { search } from "./model/search.js";
export { index, type Rows } from "./model/shard.js";
export { type Sealed, sealed } from "./model/vault.js";
export {
  apiKeyDirectory,
  apiKeyIndex,
  credentialIndex,
  grantIndex,
  memoryCredentials,
  memoryPeers,
  peerIndex,
  sessionTokenIndex,
} from "./projections/index.js";
export type { Lane, Reply, Request } from "./wire/protocol.js";
