const kib = 1024;
const mib = 1024 * kib;

/** The limits of the audit index, of importing keys and of `doctor`. `docs/reference/limits.md` explains each. */
export const toolLimits = {
  // Importing keys
  importRowChars: mib,
  importHeldChars: 512 * mib,
  importLookaheadChars: 16 * mib,

  // The audit index
  auditPageItems: 1000,
  auditPageBytes: 8 * mib,
  auditOffset: 100_000,
  auditFilterChars: 2048,
  auditWaitMs: 10_000,
  auditQueries: 100,

  // The checks of `latchlog doctor`
  monitorReplyBytes: 4 * mib,
  monitorTimeoutMs: 3000,
} as const;
