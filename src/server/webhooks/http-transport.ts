import { Webhook } from "standardwebhooks";
import {
  type Backfill,
  type DeliveryBatch,
  type DeliveryOutcome,
  type FeedRange,
  goneStatus,
  isSuccess,
  type WebhookTransport,
} from "../../actors/webhooks/transport.js";
import { hasCode, LatchlogError, messageOf } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { systemRuntime } from "../../engine/base/system-runtime.js";
import type { Logger } from "../../engine/host/context.js";
import type { WebhookPayload } from "../../events/webhooks/webhooks.js";
import { serverLimits } from "../limits.js";
import type { AddressRule } from "./address-rule.js";
import { causeOf, EndpointConnection } from "./endpoint-connection.js";

/**
 * A batch starts new requests only for this long, so that the last one gets its full timeout before the prepare
 * step's time limit.
 */
const startWithinMs = 1000;
const marginMs = 500;

/** The statuses after which Standard Webhooks advises a sender to slow down. */
const overloadStatuses: ReadonlySet<number | undefined> = new Set([429, 502, 504]);

/** Posts webhooks in the Standard Webhooks format, to the addresses that the `AddressRule` permits. */
export class HttpTransport implements WebhookTransport {
  private readonly connections = new Set<EndpointConnection>();
  private isClosed = false;

  constructor(
    private readonly rule: AddressRule,
    private readonly readLog: (range: FeedRange) => Promise<Backfill>,
    private readonly logger: Logger,
  ) {}

  readRange(range: FeedRange): Promise<Backfill | undefined> {
    return withTimeout(this.readLog(range)).catch((error: unknown) => {
      const fields = { tenant: range.tenant, cause: messageOf(error) };
      if (!this.isClosed)
        this.logger.warn(fields, "a webhook's backlog cannot be refilled, and will be tried again");
      return undefined;
    });
  }

  checkAddress(url: string): void {
    this.rule.assertPermitted(new URL(url));
  }

  async post({ url, payloads, secrets }: DeliveryBatch): Promise<DeliveryOutcome[]> {
    if (payloads.length === 0) return [];
    const startedAt = performance.now();
    const elapsedMs = (): number => Math.round(performance.now() - startedAt);
    let addresses: string[];
    let signingSecrets: string[];
    try {
      [addresses, signingSecrets] = await withTimeout(
        Promise.all([this.rule.addressesOf(new URL(url)), secrets()]),
      );
    } catch (error) {
      // Rethrow NATS failures. They are not the endpoint's fault, so they must not count as delivery attempts.
      if (hasCode(error, "unavailable") || hasCode(error, "closed")) throw error;
      return payloads.map(() => ({ afterMs: 0, durationMs: elapsedMs(), error: causeOf(error) }));
    }
    const signers = signingSecrets.map((secret) => new Webhook(secret));
    const connection = new EndpointConnection(new URL(url), addresses);
    const outcomes: DeliveryOutcome[] = [];
    const waiting = payloads.entries();
    let isPaused = false;
    const worker = async (): Promise<void> => {
      for (const [index, payload] of waiting) {
        const afterMs = elapsedMs();
        const timeoutMs = Math.min(serverLimits.webhookTimeoutMs, limits.prepareMs - marginMs - afterMs);
        const { retryAfterMs, ...response } = await connection.post(
          ...requestOf(payload, signers),
          timeoutMs,
        );
        const throttleMs = overloadStatuses.has(response.status) ? serverLimits.webhookThrottleMs : undefined;
        const pauseMs = isSuccess(response.status) ? undefined : (retryAfterMs ?? throttleMs);
        outcomes[index] = { ...response, afterMs, durationMs: elapsedMs() - afterMs, retryAfterMs: pauseMs };
        isPaused ||= Boolean(pauseMs) || response.status === goneStatus;
        if (isPaused || this.isClosed || elapsedMs() > startWithinMs) return;
      }
    };
    try {
      this.connections.add(connection);
      if (!this.isClosed) await Promise.all(Array.from({ length: serverLimits.webhookConnections }, worker));
    } finally {
      this.connections.delete(connection);
      connection.close();
    }
    return outcomes;
  }

  /** Aborts the requests in flight. Call it after the host has stopped, so that they are not recorded as failures. */
  close(): void {
    this.isClosed = true;
    for (const connection of this.connections) connection.close();
  }
}

function requestOf(
  { id, type, time, data }: WebhookPayload,
  signers: readonly Webhook[],
): [Record<string, string>, string] {
  const body = JSON.stringify({ type, timestamp: new Date(time).toISOString(), data });
  const now = new Date();
  const headers = {
    "content-type": "application/json",
    "user-agent": "Latchlog",
    "webhook-id": id,
    "webhook-timestamp": String(Math.floor(now.getTime() / 1000)),
    "webhook-signature": signers.map((signer) => signer.sign(id, now, body)).join(" "),
  };
  return [headers, body];
}

/** Rejects if `work` takes too long. The work itself continues, because a DNS look-up cannot be aborted. */
async function withTimeout<T>(work: Promise<T>): Promise<T> {
  const done = new AbortController();
  const timeout = systemRuntime.sleep(serverLimits.webhookTimeoutMs, done.signal).then(() => {
    throw new LatchlogError("timeout", `it took over ${serverLimits.webhookTimeoutMs} ms`);
  });
  return Promise.race([work, timeout]).finally(() => done.abort());
}
