import { type Attempt, integrationEvents, type Notice, webhookEvents } from "../../events/webhooks.js";
import { type Command, command, type PrepareContext } from "../../model/command.js";
import { accept } from "../../model/decision.js";
import { limits } from "../../model/limits.js";
import { noInput } from "../fields.js";
import { secondsAfter } from "../one-time.js";
import { Backlog, type Delivery } from "./backlog.js";
import type { IntegrationState } from "./state.js";
import { webhook } from "./webhook.js";

/** An attempt, timed from the start of its round: only the log's clock is trusted for the time of day. */
export interface Outcome extends Omit<Attempt, "at"> {
  readonly afterMs: number;
  readonly retryAfterMs?: number | undefined;
}

export interface Round {
  readonly url: string;
  readonly notices: readonly Notice[];
  /** The first is the current one. */
  secrets(): Promise<string[]>;
}

/** A host's way out to the network. */
export interface Outlet {
  /** Throws `address_refused` for a URL that is an address which may not be dialled. It looks up no name. */
  vet(url: string): void;
  /** Posts as many of the first notices as a prepare step has time for, and says what came of each. */
  post(round: Round): Promise<Outcome[]>;
}

interface Made {
  readonly registeredAt: number;
  readonly startedAt: number;
  readonly outcomes: readonly (Outcome & { readonly delivery: Delivery })[];
}

/**
 * One round of an integration's deliveries. Its timer sends it, so the partition's next owner makes good
 * what a dead one did not record. Each integration has a timer of its own, and so waits for no other.
 */
export function deliverThrough(outlet: Outlet): Command<IntegrationState, typeof noInput, object, "change"> {
  return command({
    input: noInput,
    internal: true,
    async prepare(_, { state, key, now, stateOf, unseal }: PrepareContext<IntegrationState>) {
      const rows = stateOf(webhook);
      if (state === undefined || rows === undefined) return undefined;
      const due: Delivery[] = [];
      for (const delivery of new Backlog(rows, key).pending()) {
        if (due.length === limits.webhookRound || (delivery.dueAt ?? 0) > now) break;
        due.push(delivery);
      }
      const { url, secret, previous, registeredAt } = state;
      const signing = previous && now < previous.overlapEndsAt ? [secret, previous.secret] : [secret];
      const posted = await outlet.post({
        url,
        notices: due.map(({ notice }) => notice),
        secrets: () => Promise.all(signing.map(async (each) => String(await unseal(each)))),
      });
      const outcomes = due.flatMap((delivery, index) =>
        posted[index] ? { ...posted[index], delivery } : [],
      );
      return { registeredAt, startedAt: now, outcomes };
    },
    decide(integration: IntegrationState, _, { prepared, key, now, stateOf }) {
      const rows = stateOf(webhook);
      // It may have been removed and registered again meanwhile, with other deliveries under the same numbers.
      if (rows === undefined || prepared?.registeredAt !== integration.registeredAt) return accept();
      const { attempts, pausedUntil } = judge(prepared, integration, now);
      const made = new Set(attempts.map(({ number }) => number));
      const times = attempts.flatMap(({ dueAt }) => dueAt ?? []);
      for (const { number, dueAt = now } of new Backlog(rows, key).pending()) {
        if (made.has(number)) continue;
        times.push(dueAt);
        break;
      }
      // A timer that its command leaves where it was counts as having failed, and is held back.
      const earliest = Math.max(pausedUntil ?? now, (integration.dueAt ?? 0) + 1);
      const dueAt = times.length > 0 ? Math.max(Math.min(...times), earliest) : undefined;
      return accept(
        ...(attempts.length > 0 ? [webhookEvents.Attempted({ integration: key, attempts })] : []),
        integrationEvents.Scheduled({ dueAt, pausedUntil }),
      );
    },
  });
}

type Judged = Parameters<typeof webhookEvents.Attempted>[0]["attempts"];

/** `Retry-After` speaks for the whole endpoint. It can lengthen a wait, but not use the attempts up sooner. */
function judge(
  { outcomes, startedAt }: Made,
  { retrySeconds }: IntegrationState,
  now: number,
): { attempts: Judged; pausedUntil: number | undefined } {
  const askedMs = Math.max(0, ...outcomes.map(({ retryAfterMs = 0 }) => retryAfterMs));
  const pausedUntil = askedMs > 0 ? now + Math.min(askedMs, limits.webhookPauseMs) : undefined;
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

export function isSuccess(status: number | undefined): boolean {
  return status !== undefined && status >= 200 && status < 300;
}
