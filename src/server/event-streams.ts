import { invalidKeyResponse } from "../adapters/api-key-authenticator.js";
import { SharedTailReaders } from "../client/feeds/shared-tail-readers.js";
import type { FeedOpener } from "../client/feeds/sources.js";
import type { FeedMetadata } from "../client/feeds/subscription.js";
import { ignore, LatchlogError } from "../engine/base/errors.js";
import type { Connection } from "../engine/protocol/connection.js";
import type { KeyVerdict } from "../projections/api-keys/api-key-index.js";
import type { VerifiedKey } from "../projections/api-keys/key-table.js";
import { hasScope } from "../projections/shared/verdict.js";
import type { ApiKeyAccess } from "./api-key-access.js";
import { serverLimits } from "./limits.js";

export interface StreamRequest {
  /** An API key's secret. The key must have one of `scopes`, and its tenant selects the feed. */
  readonly secret: string;
  readonly scopes: readonly string[];
  readonly signal: AbortSignal;
  disconnect(): void;
  openerFor(tailReaders: SharedTailReaders, tenant: string): FeedOpener<FeedMetadata>;
}

/** Proxies commonly close a connection that is idle for a minute, so this is much shorter. */
const heartbeatMs = 15_000;
const eventsPerChunk = 32;

/** Serves feeds to one host's subscribers as Server-Sent Events. */
export class EventStreams {
  private readonly tailReaders: SharedTailReaders;
  private readonly open = new Set<AbortController>();
  private readonly byTenant = new Map<string, number>();

  constructor(
    connection: Connection,
    private readonly keys: ApiKeyAccess,
  ) {
    this.tailReaders = new SharedTailReaders(connection);
  }

  /** Opens a stream. If the key or the starting point is invalid, it rejects before anything is sent. */
  async start({
    secret,
    scopes,
    signal,
    disconnect,
    openerFor,
  }: StreamRequest): Promise<ReadableStream<Uint8Array>> {
    const keys = await this.keys.follower();
    const { tenant } = authorize(await keys.verifyFresh(secret), scopes);
    const openFeed = openerFor(this.tailReaders, tenant);
    signal.throwIfAborted();
    const lifetime = this.reserveSlot(tenant);
    signal.addEventListener("abort", () => lifetime.abort());
    const chunks = chunksOf(openFeed(lifetime.signal), () => authorize(keys.verify(secret), scopes));
    lifetime.signal.addEventListener("abort", () => void chunks.return(undefined).catch(ignore));
    try {
      return streamOf((await chunks.next()).value ?? "", chunks, lifetime, disconnect);
    } catch (error) {
      lifetime.abort();
      throw error;
    }
  }

  close(): void {
    this.tailReaders.close();
    for (const lifetime of this.open) lifetime.abort();
  }

  /** Counts a new stream against the host's and the tenant's limits. Aborting the result releases the slot. */
  private reserveSlot(tenant: string): AbortController {
    const { open, byTenant } = this;
    const count = (step: number): void => {
      const streams = (byTenant.get(tenant) ?? 0) + step;
      if (streams === 0) byTenant.delete(tenant);
      else byTenant.set(tenant, streams);
    };
    if (
      open.size >= serverLimits.feedStreams ||
      (byTenant.get(tenant) ?? 0) >= serverLimits.feedTenantStreams
    ) {
      const limit = `${serverLimits.feedStreams} streams, and ${serverLimits.feedTenantStreams} of one tenant`;
      throw new LatchlogError("overloaded", `this host serves at most ${limit}`);
    }
    const lifetime = new AbortController();
    open.add(lifetime);
    count(1);
    lifetime.signal.addEventListener("abort", () => {
      open.delete(lifetime);
      count(-1);
    });
    return lifetime;
  }
}

function authorize(verdict: KeyVerdict, scopes: readonly string[]): VerifiedKey {
  if (!verdict.valid) {
    const { code, message } = invalidKeyResponse(verdict).body.error;
    throw new LatchlogError(code, message);
  }
  if (scopes.some((scope) => hasScope(verdict.key.scopes, scope))) return verdict.key;
  throw new LatchlogError("forbidden", `the API key needs the scope ${scopes.join(" or ")}`);
}

/**
 * Formats a feed as chunks of Server-Sent Events. It checks the API key before each chunk, so nothing is sent
 * after the key's revocation has reached every follower.
 */
async function* chunksOf(
  batches: ReturnType<FeedOpener<FeedMetadata>>,
  assertAllowed: () => void,
): AsyncGenerator<string, undefined> {
  let sentAt: number | undefined;
  for await (const { events, cursor } of batches) {
    for (let from = 0; from < events.length; from += eventsPerChunk) {
      assertAllowed();
      const chunkEvents = events.slice(from, from + eventsPerChunk);
      yield chunkEvents.map((event) => `id: ${event.cursor}\ndata: ${JSON.stringify(event)}\n\n`).join("");
      sentAt = performance.now();
    }
    assertAllowed();
    if (sentAt !== undefined && performance.now() - sentAt < heartbeatMs) continue;
    // Send a heartbeat. An ID without data fires no event, but gives a cursor to a subscriber that has had no
    // events.
    yield `id: ${cursor}\n\n`;
    sentAt = performance.now();
  }
}

/**
 * Wraps the chunks in a stream with backpressure: a chunk is produced only after the previous one has been
 * read. A subscriber that reads nothing for `feedStallMs` is disconnected.
 */
function streamOf(
  first: string,
  rest: AsyncGenerator<string, undefined>,
  lifetime: AbortController,
  disconnect: () => void,
): ReadableStream<Uint8Array> {
  let stallTimer: NodeJS.Timeout | undefined;
  let isCancelled = false;
  function enqueue(controller: ReadableStreamDefaultController<Uint8Array>, chunk: string): void {
    controller.enqueue(Buffer.from(chunk));
    stallTimer = setTimeout(() => {
      lifetime.abort();
      disconnect();
    }, serverLimits.feedStallMs).unref();
  }
  return new ReadableStream(
    {
      start: (controller) => enqueue(controller, first),
      async pull(controller) {
        clearTimeout(stallTimer);
        const next = await rest
          .next()
          .catch((error: unknown) => ({ value: endEvent(error), done: true }) as const);
        if (isCancelled) return;
        if (!next.done) return enqueue(controller, next.value);
        if (next.value !== undefined) controller.enqueue(Buffer.from(next.value));
        controller.close();
        lifetime.abort();
      },
      cancel() {
        isCancelled = true;
        clearTimeout(stallTimer);
        lifetime.abort();
      },
    },
    { highWaterMark: 0 },
  );
}

function endEvent(error: unknown): string {
  const { code, message } =
    error instanceof LatchlogError ? error : { code: "internal", message: "the feed failed" };
  return `event: end\ndata: ${JSON.stringify({ code, message })}\n\n`;
}
