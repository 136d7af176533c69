// Checks a deployment against the limits of its NATS account, before any stream is created.

import { DiscardPolicy } from "@nats-io/jetstream";
import { z } from "zod";
import { hasCode, ignore, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { parseOrThrow } from "../base/schemas.js";
import { apiCodeOf, hadNoResponders, type JetStream, natsFailure } from "../nats/jetstream.js";
import { listStreams, raiseSizeLimit, type StreamSpec } from "./streams.js";

const mib = 1024 * 1024;
const unlimited = Number.POSITIVE_INFINITY;
const notEnabled = 10039;
/** A host has three subscriptions for each partition that it owns, and one more while it reads the partition's log. */
const subscriptionsPerPartition = 4;
const otherSubscriptions = 20;

const fewestWithDefaultLayout = "no layout needs fewer than the default, compact one";

const streamBytesSchema = z.int().min(limits.readBytes).optional();

/** What an account, or one of its tiers, allows and uses. A limit that is not positive means that there is none. */
const usageSchema = z.object({
  streams: z.number(),
  storage: z.number(),
  reserved_storage: z.number().default(0).transform(reservedBytes),
  limits: z.object({
    max_streams: z.number(),
    /** Unlike the other limits, 0 means that nothing is allowed. */
    max_storage: z.number(),
    storage_max_stream_bytes: z.number().default(0),
    max_bytes_required: z.boolean().default(false),
  }),
});

/** An account has either one set of limits, or one for each number of replicas, under names such as `R3`. */
const accountSchema = usageSchema.extend({ tiers: z.record(z.string(), usageSchema).optional() });

type Account = z.infer<typeof accountSchema>;

/** Early 2.11 servers add up the limits of unlimited streams, which are -1, and so report about 2^64 bytes. */
export function reservedBytes(reported = 0): number {
  return reported > Number.MAX_SAFE_INTEGER ? 0 : reported;
}

/** Resolves to undefined if this NATS user may not see the account. NATS still enforces its limits. */
export function readAccount(js: JetStream): Promise<Account | undefined> {
  return js.retry(async () => {
    try {
      return accountSchema.parse(await js.manager.getAccountInfo());
    } catch (cause) {
      // The NATS library wraps these two causes in an error of its own.
      const root = cause instanceof Error ? cause.cause : undefined;
      if (apiCodeOf(root) === notEnabled)
        throw new LatchlogError(
          "no_jetstream",
          "this NATS account has no JetStream; enable it for the account",
        );
      const error = natsFailure(cause, "read the account's limits");
      if (hasCode(error, "forbidden") || hadNoResponders(root)) return undefined;
      throw error;
    }
  });
}

/**
 * Returns the streams with the size limits that the account or the operator asks for. Throws `nats_refused` if the
 * account has no room for those that do not exist yet.
 */
export async function fitToAccount(
  js: JetStream,
  account: Account | undefined,
  specs: readonly StreamSpec[],
  replicas: number,
  streamBytes: number | undefined,
): Promise<StreamSpec[]> {
  parseOrThrow(streamBytesSchema, streamBytes, "streamBytes", "invalid_option");
  if (account === undefined) return withSizes(js, specs, streamBytes);
  const { streams, storage, reserved_storage, limits: allowed } = tierOf(account, replicas);
  const existing = new Set(await js.retry(() => listStreams(js)));
  const missing = (all: readonly StreamSpec[]): StreamSpec[] => all.filter(({ name }) => !existing.has(name));
  // The limit of a tier counts each byte once. An account without tiers pays for every replica.
  const copies = account.tiers ? 1 : replicas;
  const freeBytes =
    allowed.max_storage < 0 ? unlimited : allowed.max_storage - Math.max(storage, reserved_storage);
  const maxStreamBytes = allowed.storage_max_stream_bytes > 0 ? allowed.storage_max_stream_bytes : unlimited;
  const sizedAt = (bytes: number | undefined): StreamSpec[] => withSizes(js, specs, bytes, maxStreamBytes);
  const neededAt = (bytes: number | undefined): number =>
    copies * missing(sizedAt(bytes)).reduce((sum, { max_bytes = 0 }) => sum + max_bytes, 0);

  let bytes = streamBytes;
  if (bytes === undefined && allowed.max_bytes_required) {
    // Take at most half of the room that the queues leave, so that a stream that fills up can be enlarged.
    const fixedBytes = neededAt(0);
    const growingCopies = Math.max(1, neededAt(1) - fixedBytes);
    const shareBytes = Math.floor((freeBytes - fixedBytes) / 2 / growingCopies);
    bytes = Math.max(limits.readBytes, Math.min(limits.streamBytes, maxStreamBytes, shareBytes));
  }

  const added = missing(sizedAt(bytes));
  const sizeFlags = bytes === undefined ? "--queue-bytes" : "--queue-bytes or --stream-bytes";
  const problems: string[] = [];
  if (added.length > 0 && allowed.max_streams > 0 && streams + added.length > allowed.max_streams) {
    const problem = `it needs ${added.length} more streams, and max_streams is ${allowed.max_streams} with ${streams} in use`;
    problems.push(`${problem} (${fewestWithDefaultLayout})`);
  }
  if (added.length > 0 && neededAt(bytes) > freeBytes) {
    const problem = `it reserves ${inMib(neededAt(bytes))}, and max_file leaves ${inMib(Math.max(0, freeBytes))}`;
    problems.push(`${problem} (lower ${sizeFlags})`);
  }
  const tooLarge = added.find(({ max_bytes = 0 }) => max_bytes > maxStreamBytes);
  if (tooLarge !== undefined) {
    const problem = `${tooLarge.name} holds ${inMib(tooLarge.max_bytes ?? 0)}, and disk_max_stream_bytes is ${inMib(maxStreamBytes)}`;
    problems.push(`${problem} (lower ${sizeFlags})`);
  }
  if (problems.length === 0) return sizedAt(bytes);
  throw new LatchlogError(
    "nats_refused",
    `the NATS account is too small for this deployment: ${problems.join("; ")}`,
  );
}

/** Raises the limits of the existing streams to the sizes that the operator gave. `specs` must not have been fitted. */
export async function applySizes(
  js: JetStream,
  specs: readonly StreamSpec[],
  { queueBytes, streamBytes }: { queueBytes?: number | undefined; streamBytes?: number | undefined },
): Promise<void> {
  for (const spec of specs) {
    if (isSmall(js, spec) || spec.name === js.names.lease().stream) continue;
    const bytes = spec.max_bytes === undefined ? streamBytes : queueBytes;
    if (bytes !== undefined) await js.retry(() => raiseSizeLimit(js, spec.name, bytes));
  }
}

/** Throws unless this connection can subscribe as often as a host that owns every partition. NATS hides the limit. */
export async function assertSubscriptionsFit(js: JetStream, partitions: number): Promise<void> {
  const length = otherSubscriptions + subscriptionsPerPartition * partitions;
  const probes = Array.from({ length }, () => js.nats.subscribe(js.newInbox(), { callback: ignore }));
  try {
    await js.refusals.confirmSubscriptions();
  } catch (cause) {
    throw new LatchlogError(
      "nats_refused",
      `${messageOf(cause)} to ${length + 1} or more (${fewestWithDefaultLayout})`,
    );
  } finally {
    for (const probe of probes) probe.unsubscribe();
  }
}

function tierOf(account: Account, replicas: number): z.infer<typeof usageSchema> {
  const tier = account.tiers ? account.tiers[`R${replicas}`] : account;
  if (tier !== undefined) return tier;
  const problem = `the NATS account has no tier R${replicas}, only ${Object.keys(account.tiers ?? {}).join(", ")}`;
  throw new LatchlogError("nats_refused", `${problem}; choose one of those with --replicas`);
}

/** Limits the streams that have no limit to `bytes`. A full stream rejects new messages, and never drops old ones. */
function withSizes(
  js: JetStream,
  specs: readonly StreamSpec[],
  bytes: number | undefined,
  maxBytes = unlimited,
): StreamSpec[] {
  return specs.map((spec) => {
    // No option sets the size of the lease stream, so it shrinks to what the account allows.
    if (spec.name === js.names.lease().stream)
      return { ...spec, max_bytes: Math.min(limits.leaseBytes, maxBytes) };
    if (spec.max_bytes !== undefined || bytes === undefined) return spec;
    const max_bytes = isSmall(js, spec) ? Math.min(limits.registerBytes, maxBytes) : bytes;
    return { ...spec, max_bytes, discard: DiscardPolicy.New };
  });
}

/** Whether the stream's size depends only on the layout, and not on how much the deployment stores. */
function isSmall({ names }: JetStream, { name }: StreamSpec): boolean {
  return name === names.register("meta", "*").stream || name === names.register("fence", "*").stream;
}

function inMib(bytes: number): string {
  return `${Number((bytes / mib).toFixed(1))} MiB`;
}
