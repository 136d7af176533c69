import { type Event, to } from "../../engine/model/events.js";
import { type Found, index } from "../../engine/model/rows.js";
import type { Sealed } from "../../engine/model/vault.js";
import { integrationEvents } from "../../events/webhooks/webhooks.js";

export interface IntegrationSettings {
  readonly url: string;
  readonly types: readonly string[];
  readonly namespaces: readonly string[];
  /** The wait after each failed attempt. When they are used up, a delivery is abandoned. */
  readonly retrySeconds: readonly number[];
  /** The SHA-256 of the service's certificate, to find it by. */
  readonly fingerprint?: string | undefined;
}

export interface IntegrationState extends IntegrationSettings {
  readonly status: "registered";
  readonly registeredAt: number;
  readonly secret: Sealed;
  /** It signs beside the new one for a while, so that the receiver can change over at leisure. */
  readonly previous?: { readonly secret: Sealed; readonly overlapEndsAt: number } | undefined;
  readonly dueAt?: number | undefined;
  readonly pausedUntil?: number | undefined;
}

export const everyIntegration = index((_: IntegrationState) => "");

/** Brings an integration's next round forward to now, or to the end of a pause that its endpoint asked for. */
export function scheduleDelivery(
  { key, state: { dueAt, pausedUntil } }: Found<IntegrationState>,
  now: number,
): Event[] {
  const at = Math.max(now, pausedUntil ?? 0);
  if (dueAt !== undefined && dueAt <= at) return [];
  return [to(key, integrationEvents.Scheduled({ dueAt: at, pausedUntil }))];
}
