import type { Reaction } from "../engine/model/reaction.js";
import type { Actor } from "../engine/model/types.js";
import { assumePure } from "../engine/model/user-code/isolate.js";
import { apiKey } from "./api-keys/api-key.js";
import { keyUsage } from "./api-keys/key-usage.js";
import { sessionToken } from "./api-keys/session-token.js";
import { subject } from "./api-keys/subject.js";
import { announceRevocations } from "./feeds/built-in-revocations.js";
import { permissionChanges } from "./feeds/permission-changes.js";
import { revocationFeed } from "./feeds/revocation-feed.js";
import { authCode } from "./oauth/auth-code.js";
import { ciba } from "./oauth/ciba.js";
import { credentialOffer } from "./oauth/credential-offer.js";
import { deviceCode } from "./oauth/device-code.js";
import { dpopJti } from "./oauth/dpop-jti.js";
import { par } from "./oauth/par.js";
import { refreshToken } from "./oauth/refresh-token.js";
import { tokenRevocation } from "./oauth/token-revocation.js";
import { userCode } from "./oauth/user-code.js";
import { vpRequest } from "./oauth/vp-request.js";
import { oidcEntity } from "./oidc/entity.js";
import { oidcFamily } from "./oidc/family.js";
import { oidcRegistration } from "./oidc/registration.js";
import { credential } from "./peers/credential.js";
import { peer } from "./peers/peer.js";
import { rateWindow } from "./rate-limits/rate-window.js";
import { tokenBucket } from "./rate-limits/token-bucket.js";
import { records } from "./records/index.js";
import { challenge } from "./sessions/challenge.js";
import { samlAssertion } from "./sessions/saml-assertion.js";
import { samlRequest } from "./sessions/saml-request.js";
import { session } from "./sessions/session.js";
import { carryOutSignOut, signOut } from "./sessions/sign-out.js";
import { webSession } from "./sessions/web-session.js";
import { sharding, spreadPlan } from "./sharding/index.js";
import { jwksCache } from "./signing/jwks-cache.js";
import { eraseJwtKeys, keyManager } from "./signing/key-manager.js";
import { eraseOpenPgpKeys, signingKey } from "./signing/signing-key.js";
import { trust } from "./signing/trust.js";
import { grants } from "./system/grants.js";
import { version } from "./system/version.js";
import { integration } from "./webhooks/integration.js";
import { webhookReactions } from "./webhooks/reactions.js";
import { webhook } from "./webhooks/webhook.js";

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
  keyUsage,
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
  signOut,
  subject,
  tokenRevocation,
  userCode,
  version,
  vpRequest,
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
  webSession,
  keyManager,
  signingKey,
  trust,
  jwksCache,
  version,
  grants,
  sharding,
  revocationFeed,
  permissionChanges,
  integration,
  webhook,
  records,
  oidcEntity,
  oidcFamily,
  oidcRegistration,
  dpopJti,
  authCode,
  refreshToken,
  session,
  signOut,
  challenge,
  tokenRevocation,
  par,
  deviceCode,
  userCode,
  ciba,
  credentialOffer,
  vpRequest,
  samlRequest,
  samlAssertion,
].map(assumePure);

/** The reactions that every host runs. */
export const builtInReactions: readonly Reaction[] = [
  carryOutSignOut,
  ...announceRevocations,
  ...webhookReactions,
  eraseOpenPgpKeys,
  eraseJwtKeys,
  spreadPlan,
];
