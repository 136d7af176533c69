import { type Command, command, type PrepareContext } from "../../engine/model/command.js";
import { accept } from "../../engine/model/decision.js";
import type { Event } from "../../engine/model/events.js";
import { integrationEvents, webhookEvents } from "../../events/webhooks/webhooks.js";
import { isLater } from "../feeds/outbox.js";
import { noInput } from "../shared/fields.js";
import { authLimits } from "../shared/limits.js";
import { secondsAfter } from "../shared/one-time.js";
import { Backlog, type Delivery } from "./backlog.js";
import { wants } from "./payloads.js";
import type { IntegrationState } from "./state.js";
import {
  type Backfill,
  type DeliveryOutcome,
  type FeedRange,
  isSuccess,
  type WebhookTransport,
} from "./transport.js";
import { webhook } from "./webhook.js";

const { Attempted, Refilled } = webhookEvents;

interface Made {
  readonly registeredAt: number;
  readonly startedAt: number;
  readonly outcomes: readonly (DeliveryOutcome & { readonly delivery: Delivery })[];
  readonly stretch: FeedRange | undefined;
  readonly reread: Backfill | undefined;
}

type Judged = Parameters<typeof Attempted>[0]["attempts"];

const rereadAgainMs = 5000;

/**
 * One round of an integration's deliveries. Its timer sends it, so the partition's next owner makes good
 * what a dead one did not record. Each integration has a timer of its own, and so waits for no other.
 */
export function deliverThrough(
  outlet: WebhookTransport,
): Command<IntegrationState, typeof noInput, object, "change"> {
  return command({
    input: noInput,
    internal: true,
    prepare: (_, context: PrepareContext<IntegrationState>) => makeRound(outlet, context),
    decide(integration: IntegrationState, _, { prepared, key, now, stateOf }) {
      const rows = stateOf(webhook);
      // It may have been removed and registered again meanwhile, with other deliveries under the same numbers.
      if (rows === undefined || prepared?.registeredAt !== integration.registeredAt) return accept();
      const backlog = new Backlog(rows, key);
      const { attempts, pausedUntil } = judge(prepared, integration, now);
      const events: Event[] = attempts.length > 0 ? [Attempted({ integration: key, attempts })] : [];
      const times = [...attempts.flatMap(({ dueAt }) => dueAt ?? []), ...nextUntried(backlog, attempts)];
      const { stretch, reread } = prepared;
      if (stretch && reread) {
        const { feed, upTo } = stretch;
        const { reached, trimmed } = reread;
        const notices = reread.notices.filter((notice) => wants(integration, notice));
        const leftAfter = isLater(backlog.heard(feed) ?? upTo, reached) ? reached : undefined;
        events.push(Refilled({ integration: key, feed, notices, leftAfter, trimmed }));
      }
      // Another round looks whether there is room for more of what was left in the log.
      if (backlog.isBehind && events.length > 0) times.push(now);
      else if (stretch) times.push(now + rereadAgainMs);
      else if (backlog.isBehind && backlog.hasRoom) times.push(now);
      // A timer that its command leaves where it was counts as having failed, and is held back.
      const earliest = Math.max(pausedUntil ?? now, (integration.dueAt ?? 0) + 1);
      const dueAt = times.length > 0 ? Math.max(Math.min(...times), earliest) : undefined;
      const abandoned = attempts.filter(({ outcome }) => outcome === "abandoned").length;
      return accept(...events, integrationEvents.Scheduled({ dueAt, pausedUntil })).returning({ abandoned });
    },
  });
}

async function makeRound(
  outlet: WebhookTransport,
  context: PrepareContext<IntegrationState>,
): Promise<Made | undefined> {
  const { state, tenant, key, now, stateOf, unseal } = context;
  const rows = stateOf(webhook);
  if (state === undefined || rows === undefined) return undefined;
  const backlog = new Backlog(rows, key);
  const due: Delivery[] = [];
  for (const delivery of backlog.pending()) {
    if (due.length === authLimits.webhookRound || (delivery.dueAt ?? 0) > now) break;
    due.push(delivery);
  }
  const { url, secret, previous, registeredAt } = state;
  const signing = previous && now < previous.overlapEndsAt ? [secret, previous.secret] : [secret];
  const stretch = backlog.stretchToReread(tenant);
  const [posted, reread] = await Promise.all([
    outlet.post({
      url,
      notices: due.map(({ notice }) => notice),
      secrets: () => Promise.all(signing.map(async (each) => String(await unseal(each)))),
    }),
    stretch && outlet.reread(stretch),
  ]);
  const outcomes = due.flatMap((delivery, index) => (posted[index] ? { ...posted[index], delivery } : []));
  return { registeredAt, startedAt: now, outcomes, stretch, reread };
}

/** `Retry-After` speaks for the whole endpoint. It can lengthen a wait, but not use the attempts up sooner. */
function judge(
  { outcomes, startedAt }: Made,
  { retrySeconds }: IntegrationState,
  now: number,
): { attempts: Judged; pausedUntil: number | undefined } {
  const askedMs = Math.max(0, ...outcomes.map(({ retryAfterMs = 0 }) => retryAfterMs));
  const pausedUntil = askedMs > 0 ? now + Math.min(askedMs, authLimits.webhookPauseMs) : undefined;
  const attempts = outcomes.map(({ delivery, afterMs, durationMs, status, error }): Judged[number] => {
    const attempt = { at: startedAt + afterMs, durationMs, status, error };
    const tried = { number: delivery.number, id: delivery.notice.id, attempt };
    if (isSuccess(status)) return { ...tried, outcome: "delivered" };
    const waitSeconds = retrySeconds[delivery.failures];
    if (waitSeconds === undefined) return { ...tried, outcome: "abandoned" };
    return {
      ...tried,
      outcome: "pending",
      dueAt: Math.max(secondsAfter(now, waitSeconds), pausedUntil ?? 0),
    };
  });
  return { attempts, pausedUntil };
}

/** When the first delivery is due that this round did not get to, if there is one. */
function nextUntried(backlog: Backlog, attempts: Judged): number[] {
  const made = new Set(attempts.map(({ number }) => number));
  for (const { number, dueAt = 0 } of backlog.pending()) if (!made.has(number)) return [dueAt];
  return [];
}
