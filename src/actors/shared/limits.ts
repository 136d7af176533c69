const kib = 1024;
const mib = 1024 * kib;

/** The limits of the built-in actors, and of their projections and clients. `docs/reference/limits.md` explains each. */
export const authLimits = {
  // Sharding
  salts: 100,
  saltBytes: 256 * kib,

  // API keys, credentials and common fields
  secretChars: 512,
  displayPrefixChars: 24,
  overlapSeconds: 90 * 86_400,
  sessionTokenSeconds: 3600,
  credentialBytes: 128 * kib,
  services: 1000,
  usesPerCommand: 250,
  usesPerRound: 50_000,
  usageOnCloseMs: 10_000,

  // OAuth, sessions, challenges and SAML
  attachedBytes: 16 * kib,
  authCodeSeconds: 600,
  refreshTokenSeconds: 366 * 86_400,
  refreshGraceSeconds: 60,
  refreshGraceTokens: 8,
  refreshRotations: 50_000,
  sessionSeconds: 90 * 86_400,
  webSessions: 3_000_000,
  webSessionBytes: 128 * kib,
  webSessionSeconds: 400 * 86_400,
  revocationSeconds: 366 * 86_400,
  jtiSeconds: 3600,
  challengeSeconds: 86_400,
  wrongAttempts: 20,
  parSeconds: 600,
  approvalSeconds: 1800,
  pollIntervalSeconds: 60,
  bindingMessageChars: 100,
  userCodeGuesses: 5,
  userCodeGuessSeconds: 600,
  credentialOfferSeconds: 30 * 86_400,
  vpRequestSeconds: 3600,
  samlRequestSeconds: 3600,
  samlAssertionSeconds: 86_400,
  oidcEntities: 5_000_000,
  oidcSeconds: 3660 * 86_400,
  oidcMarginSeconds: 300,

  // Records
  records: 5_000_000,
  recordBytes: 128 * kib,
  recordDepth: 24,
  recordKeyBytes: 2 * kib,
  recordKeyElements: 16,
  recordSeconds: 3660 * 86_400,
  recordOps: 1000,

  // Feeds and webhooks
  feedNamespaces: 1_000_000,
  feedDetailsBytes: 2 * kib,
  feedDetailsDepth: 24,
  feedPatterns: 32,
  feedTailBytes: 4 * mib,
  feedCatchUps: 4,
  integrations: 100,
  integrationNameChars: 128,
  webhookBacklog: 100_000,
  webhookDelivered: 10_000,
  webhookRound: 250,
  webhookRetries: 20,
  webhookRetrySeconds: 86_400,
  webhookJitterPercent: 10,
  webhookPauseMs: 60 * 60_000,

  // Rate limits
  rateKeys: 750_000,
  rateSeconds: 31 * 86_400,
  rateCount: 1_000_000_000,
  leasedKeys: 200_000,
  quotaLeaseMs: 500,
  refusedClients: 200_000,

  // JWT signing keys
  overlappingKeys: 32,
  keyDelaySeconds: 30 * 86_400,
  rotationSeconds: 3660 * 86_400,
  unsealedKeys: 10_000,

  // Commit signing
  openPgpKeys: 1000,
  armoredKeyChars: 128 * kib,
  signedBytes: 128 * kib,
  refusedSignings: 100,
  oidcTokenChars: 16 * kib,
} as const;
