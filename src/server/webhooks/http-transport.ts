import { Webhook } from "standardwebhooks";
import {
  type Backfill,
  type DeliveryBatch,
  type DeliveryOutcome,
  type FeedRange,
  isSuccess,
  type WebhookTransport,
} from "../../actors/webhooks/transport.js";
import { hasCode, LatchlogError, messageOf } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { systemRuntime } from "../../engine/base/system-runtime.js";
import type { Logger } from "../../engine/host/context.js";
import type { WebhookPayload } from "../../events/webhooks/webhooks.js";
import { serverLimits } from "../limits.js";
import type { AddressRule } from "./addresses.js";
import { causeOf, EndpointConnection } from "./endpoint-connection.js";

/** A round begins requests for this long, so that the last still has its full time within the prepare step's. */
const startWithinMs = 1000;
const spareMs = 500;

/** Posts webhooks as Standard Webhooks specifies, to the addresses that the rule permits. */
export class HttpTransport implements WebhookTransport {
  private readonly lines = new Set<EndpointConnection>();
  private isClosed = false;

  constructor(
    private readonly rule: AddressRule,
    private readonly readLog: (stretch: FeedRange) => Promise<Backfill>,
    private readonly logger: Logger,
  ) {}

  reread(stretch: FeedRange): Promise<Backfill | undefined> {
    return inTime(this.readLog(stretch)).catch((error: unknown) => {
      const fields = { tenant: stretch.tenant, cause: messageOf(error) };
      if (!this.isClosed)
        this.logger.warn(fields, "a webhook's backlog cannot be refilled, and will be tried again");
      return undefined;
    });
  }

  vet(url: string): void {
    this.rule.vet(new URL(url));
  }

  async post({ url, notices, secrets }: DeliveryBatch): Promise<DeliveryOutcome[]> {
    if (notices.length === 0) return [];
    const startedAt = performance.now();
    const elapsedMs = (): number => Math.round(performance.now() - startedAt);
    let ready: [string[], string[]];
    try {
      ready = await inTime(Promise.all([this.rule.addressesOf(new URL(url)), secrets()]));
    } catch (error) {
      // Trouble with NATS is not the endpoint's fault, and must not use up its attempts.
      if (hasCode(error, "unavailable") || hasCode(error, "closed")) throw error;
      return notices.map(() => ({ afterMs: 0, durationMs: elapsedMs(), error: causeOf(error) }));
    }
    const signers = ready[1].map((secret) => new Webhook(secret));
    const line = new EndpointConnection(new URL(url), ready[0]);
    const outcomes: DeliveryOutcome[] = [];
    const waiting = notices.entries();
    let isPaused = false;
    const work = async (): Promise<void> => {
      for (const [index, notice] of waiting) {
        const afterMs = elapsedMs();
        const timeoutMs = Math.min(serverLimits.webhookTimeoutMs, limits.prepareMs - spareMs - afterMs);
        const { retryAfterMs, ...answer } = await line.post(...requestOf(notice, signers), timeoutMs);
        const pauseMs = isSuccess(answer.status) ? undefined : retryAfterMs;
        outcomes[index] = { ...answer, afterMs, durationMs: elapsedMs() - afterMs, retryAfterMs: pauseMs };
        isPaused ||= Boolean(pauseMs);
        if (isPaused || this.isClosed || elapsedMs() > startWithinMs) return;
      }
    };
    try {
      this.lines.add(line);
      if (!this.isClosed) await Promise.all(Array.from({ length: serverLimits.webhookConnections }, work));
    } finally {
      this.lines.delete(line);
      line.close();
    }
    return outcomes;
  }

  /** Call it once the host has stopped: the requests that it cuts off are not to be recorded as failures. */
  close(): void {
    this.isClosed = true;
    for (const line of this.lines) line.close();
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

/** A look-up cannot be aborted, only left behind. */
async function inTime<T>(work: Promise<T>): Promise<T> {
  const done = new AbortController();
  const late = systemRuntime.sleep(serverLimits.webhookTimeoutMs, done.signal).then(() => {
    throw new LatchlogError("timeout", `it took over ${serverLimits.webhookTimeoutMs} ms`);
  });
  return Promise.race([work, late]).finally(() => done.abort());
}
