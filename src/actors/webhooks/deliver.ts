import { randomInt } from "node:crypto";
import { command } from "../../engine/model/command.js";
import { accept } from "../../engine/model/decision.js";
import type { Event } from "../../engine/model/events.js";
import type { Command, PrepareContext } from "../../engine/model/types.js";
import { integrationEvents, webhookEvents } from "../../events/webhooks/webhooks.js";
import { isLater } from "../feeds/outbox.js";
import { noInput } from "../shared/fields.js";
import { authLimits } from "../shared/limits.js";
import { secondsAfter } from "../shared/one-time.js";
import { Backlog, type Delivery } from "./backlog.js";
import { isSubscribed } from "./payloads.js";
import { type IntegrationState, indefinitely, isDisabled } from "./state.js";
import {
  type Backfill,
  type DeliveryOutcome,
  type FeedRange,
  goneStatus,
  isSuccess,
  type WebhookTransport,
} from "./transport.js";
import { webhook } from "./webhook.js";

const { Attempted, Refilled } = webhookEvents;

interface PreparedBatch {
  readonly registeredAt: number;
  readonly url: string;
  readonly startedAt: number;
  readonly outcomes: readonly (DeliveryOutcome & { readonly delivery: Delivery; readonly random: number })[];
  readonly range: FeedRange | undefined;
  readonly backfill: Backfill | undefined;
}

type RecordedAttempts = Parameters<typeof Attempted>[0]["attempts"];

const backfillRetryMs = 5000;

/**
 * Builds the command that posts one batch of an integration's deliveries. The integration's timer sends it, so
 * after a failover the next owner repeats any attempts that were not recorded. Each integration has its own
 * timer, so a slow endpoint delays no other.
 */
export function deliverCommand(
  transport: WebhookTransport,
): Command<IntegrationState, typeof noInput, object, "change"> {
  return command({
    input: noInput,
    internal: true,
    prepare: (_, context: PrepareContext<IntegrationState>) => postBatch(transport, context),
    decide(integration: IntegrationState, _, { prepared, key, now, stateOf }) {
      const rows = stateOf(webhook);
      // Discard the batch if the integration was removed and registered again, because its delivery numbers
      // were reused.
      if (rows === undefined || prepared?.registeredAt !== integration.registeredAt) return accept();
      const backlog = new Backlog(rows, key);
      const { attempts, pausedUntil } = recordAttempts(prepared, integration, backlog, now);
      const events: Event[] = attempts.length > 0 ? [Attempted({ integration: key, attempts })] : [];
      const times = [...attempts.flatMap(({ dueAt }) => dueAt ?? []), ...nextUntried(backlog, attempts)];
      const { range, backfill } = prepared;
      if (range && backfill) {
        const { feed, upTo } = range;
        const { reached, trimmed } = backfill;
        const notices = backfill.payloads.filter((notice) => isSubscribed(integration, notice));
        const leftAfter = isLater(backlog.lastReceived(feed) ?? upTo, reached) ? reached : undefined;
        events.push(Refilled({ integration: key, feed, notices, leftAfter, trimmed }));
      }
      // If skipped events remain in the log, schedule another batch to backfill them.
      if (backlog.isBehind && events.length > 0) times.push(now);
      else if (range) times.push(now + backfillRetryMs);
      else if (backlog.isBehind && backlog.hasRoom) times.push(now);
      // Always move the timer forward. If a command leaves its timer unchanged, the host treats it as failed
      // and backs off.
      const earliest = Math.max(pausedUntil ?? now, (integration.dueAt ?? 0) + 1);
      const hasWork = times.length > 0 && !isDisabled({ pausedUntil });
      const dueAt = hasWork ? Math.max(Math.min(...times), earliest) : undefined;
      const abandoned = attempts.filter(({ outcome }) => outcome === "abandoned").length;
      return accept(...events, integrationEvents.Scheduled({ dueAt, pausedUntil })).returning({ abandoned });
    },
  });
}

async function postBatch(
  transport: WebhookTransport,
  context: PrepareContext<IntegrationState>,
): Promise<PreparedBatch | undefined> {
  const { state, tenant, key, now, stateOf, unseal } = context;
  const rows = stateOf(webhook);
  if (state === undefined || rows === undefined) return undefined;
  const backlog = new Backlog(rows, key);
  const due: Delivery[] = [];
  for (const delivery of backlog.pending()) {
    if (due.length === authLimits.webhookRound || delivery.dueAt > now) break;
    due.push(delivery);
  }
  const { url, secret, previous, registeredAt } = state;
  const signing = previous && now < previous.overlapEndsAt ? [secret, previous.secret] : [secret];
  const range = backlog.rangeToBackfill(tenant);
  const [posted, backfill] = await Promise.all([
    transport.post({
      url,
      payloads: due.map(({ notice }) => notice),
      secrets: () => Promise.all(signing.map(async (each) => String(await unseal(each)))),
    }),
    range && transport.readRange(range),
  ]);
  const outcomes = due.flatMap((delivery, index) =>
    posted[index] ? { ...posted[index], delivery, random: randomInt(2 ** 32) / 2 ** 32 } : [],
  );
  return { registeredAt, url, startedAt: now, outcomes, range, backfill };
}

/**
 * Decides each delivery's new status from its attempt. `Retry-After` pauses the whole endpoint. It can lengthen
 * a retry delay but never shorten one, so it cannot use up the attempts sooner. A 410 abandons its delivery and
 * disables the integration.
 */
function recordAttempts(
  { outcomes, startedAt, url }: PreparedBatch,
  integration: IntegrationState,
  backlog: Backlog,
  now: number,
): { attempts: RecordedAttempts; pausedUntil: number | undefined } {
  // A 410 from a URL that was replaced during the batch says nothing about the new URL.
  const isGone = ({ status }: DeliveryOutcome): boolean => status === goneStatus && url === integration.url;
  const requestedPauseMs = Math.max(0, ...outcomes.map(({ retryAfterMs = 0 }) => retryAfterMs));
  const pausedUntil =
    requestedPauseMs > 0 ? now + Math.min(requestedPauseMs, authLimits.webhookPauseMs) : undefined;
  // Sort the jitter, so that deliveries join their retry lists in order of due time.
  const jitter = outcomes.map(({ random }) => random).sort((a, b) => a - b);
  const attempts = outcomes.map((outcome, index): RecordedAttempts[number] => {
    const { delivery, afterMs, durationMs, status, error } = outcome;
    const attempt = { at: startedAt + afterMs, durationMs, status, error };
    const tried = { number: delivery.number, id: delivery.notice.id, attempt };
    if (isSuccess(status)) return { ...tried, outcome: "delivered" };
    const waitSeconds = integration.retrySeconds[delivery.failures];
    if (waitSeconds === undefined || isGone(outcome)) return { ...tried, outcome: "abandoned" };
    const dueAt = retryTime(now, waitSeconds, backlog.lastDueAt(delivery.failures + 1), jitter[index]);
    return { ...tried, outcome: "pending", dueAt: Math.max(dueAt, pausedUntil ?? 0) };
  });
  return { attempts, pausedUntil: outcomes.some(isGone) ? indefinitely : pausedUntil };
}

/**
 * Returns the time of a retry. `jitter` is between 0 and 1, and lengthens the delay by up to
 * `webhookJitterPercent`. Within that range, the retry follows the last one in its retry list.
 */
function retryTime(now: number, waitSeconds: number, lastDueAt = 0, jitter = 0): number {
  const latest = secondsAfter(now, waitSeconds * (1 + authLimits.webhookJitterPercent / 100));
  const earliest = Math.min(latest, Math.max(secondsAfter(now, waitSeconds), lastDueAt));
  return Math.round(earliest + (latest - earliest) * jitter);
}

/** Returns the due time of the first pending delivery that this batch did not attempt, if there is one. */
function nextUntried(backlog: Backlog, attempts: RecordedAttempts): number[] {
  const attempted = new Set(attempts.map(({ number }) => number));
  for (const { number, dueAt } of backlog.pending()) if (!attempted.has(number)) return [dueAt];
  return [];
}
