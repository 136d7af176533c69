const kib = 1024;
const mib = 1024 * kib;

/** The limits on OIDC issuers and OpenPGP signing. `docs/reference/limits.md` explains each. */
export const signingLimits = {
  // What the built-in actors hold
  nameChars: 256,
  listItems: 256,

  // OAuth and sessions
  uriChars: 2048,

  // Commit signing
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
