const kib = 1024;
const mib = 1024 * kib;

/** The limits that `src/signing` needs, which the actors use too. `docs/reference/limits.md` explains each. */
export const signingLimits = {
  // Common fields
  nameChars: 256,
  listItems: 256,
  uriChars: 2048,

  // Commit signing and OIDC issuers
  openPgpWaits: 500,
  trustedSubjects: 10_000,
  issuerMs: 3000,
  issuerBytes: 256 * kib,
  issuerKeys: 100,
  issuerKeysMs: 5 * 60_000,
  issuerRefetchMs: 1000,
  issuerWaits: 1000,
  issuerWaitBytes: 2 * mib,
} as const;
