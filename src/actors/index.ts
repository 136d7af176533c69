import type { Actor } from "../model/actor.js";
import { assumePure } from "../model/isolation.js";
import type { Reaction } from "../model/reaction.js";
import { apiKey } from "./api-key.js";
import { authCode } from "./auth-code.js";
import { challenge } from "./challenge.js";
import { ciba } from "./ciba.js";
import { credential } from "./credential.js";
import { credentialOffer } from "./credential-offer.js";
import { deviceCode } from "./device-code.js";
import { dpopJti } from "./dpop-jti.js";
import { grants } from "./grants.js";
import { jwksCache } from "./jwks-cache.js";
import { eraseJwtKeys, keyManager } from "./key-manager.js";
import { keyUsage } from "./key-usage.js";
import { oidcEntity } from "./oidc/entity.js";
import { oidcFamily } from "./oidc/family.js";
import { oidcRegistration } from "./oidc/registration.js";
import { announceRevocations } from "./own-revocations.js";
import { par } from "./par.js";
import { peer } from "./peer.js";
import { permissionChanges } from "./permission-changes.js";
import { rateWindow } from "./rate-window.js";
import { records } from "./records/index.js";
import { refreshToken } from "./refresh-token.js";
import { revocationFeed } from "./revocation-feed.js";
import { samlAssertion } from "./saml-assertion.js";
import { samlRequest } from "./saml-request.js";
import { session } from "./session.js";
import { sessionToken } from "./session-token.js";
import { sharding, spreadPlan } from "./sharding/index.js";
import { carryOutSignOut, signOut } from "./sign-out.js";
import { eraseOpenPgpKeys, signingKey } from "./signing-key.js";
import { subject } from "./subject.js";
import { tokenBucket } from "./token-bucket.js";
import { tokenRevocation } from "./token-revocation.js";
import { trust } from "./trust.js";
import { userCode } from "./user-code.js";
import { version } from "./version.js";
import { vpRequest } from "./vp-request.js";
import { webSession } from "./web-session.js";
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
