const kib = 1024;
const mib = 1024 * kib;

/** The engine's limits on sizes, depths, rates and queues. `docs/reference/limits.md` explains each one. */
export const limits = {
  // One command
  commandBytes: 256 * kib,
  dataDepth: 32,
  idChars: 128,
  tenantChars: 128,
  keyChars: 512,
  deadlineMs: 5 * 60_000,
  prepareMs: 10_000,
  entryBytes: 512 * kib,
  replyBytes: 768 * kib,

  // One message
  messageBytes: mib,
  batchCommands: 1000,
  replySubjectChars: 512,
  relayMs: 10_000,

  // Waiting work
  reactionBatch: 250,
  clientPendingCommands: 100_000,
  clientPendingBytes: 64 * mib,
  partitionPendingCommands: 10_000,
  partitionPendingBytes: 32 * mib,
  queueBytes: 128 * mib,
  compactQueueBytes: 16 * mib,
  streamBytes: 1024 * mib,
  registerBytes: 16 * mib,

  // Reading streams, per connection
  readsInFlight: 8,
  readBytes: 2 * mib,
  idleReadBytes: 128 * kib,

  // Command IDs, per partition
  rememberedIds: 8_000_000,
  rememberedDayIds: 750_000,
  rememberedMs: 10 * 60_000,
  rememberedDayMs: 24 * 60 * 60_000,

  // Time
  logAheadMs: 30_000,
  clockResetMs: 60_000,
  clockSkewMs: 5000,
  timerRetryMs: 10 * 60_000,
  handOverMs: 20_000,
  minStalenessMs: 200,
  maxStalenessMs: 60_000,
  catchUpsPerSecond: 100,
  everywhereWaits: 10_000,
  leaseBytes: 32 * mib,

  // A deployment
  regions: 16,
  partitionsPerRegion: 64,
  shards: 1024,
  generations: 999,
  liveGenerations: 8,
  pageItems: 1000,
  searchBytes: 512 * kib,
  replicas: 5,
  followersInStatus: 1000,
} as const;
