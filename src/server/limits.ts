const kib = 1024;
const mib = 1024 * kib;

/** The limits of a host's HTTP routes, metrics, console and webhook deliveries. `docs/reference/limits.md` explains each. */
export const serverLimits = {
  // HTTP and metrics
  httpConnections: 20_000,
  httpHeaderBytes: 64 * kib,
  httpBodyBytes: 128 * kib,
  visitorBytes: 4 * mib,
  metricLabels: 2000,
  metricCodes: 200,
  metricProjections: 100,

  // The console
  consoleVerifyMs: 10 * 60_000,
  consoleHistoryItems: 25,
  consoleSearchKeys: 200_000,
  consoleTenants: 4,
  consoleKeysMs: 2 * 60_000,

  // Feeds and webhooks
  feedStreams: 2000,
  feedTenantStreams: 500,
  feedStallMs: 30_000,
  webhookConnections: 16,
  webhookTimeoutMs: 8000,
  webhookThrottleMs: 5000,
} as const;
