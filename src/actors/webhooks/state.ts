import { lastInstant } from "../../engine/base/time.js";
import { type Event, to } from "../../engine/model/events.js";
import { type Found, index } from "../../engine/model/rows.js";
import type { Sealed } from "../../engine/model/vault.js";
import { integrationEvents } from "../../events/webhooks/webhooks.js";

export interface IntegrationSettings {
  readonly url: string;
  readonly types: readonly string[];
  readonly namespaces: readonly string[];
  /** The delay after each failed attempt. A delivery that fails after the last delay is abandoned. */
  readonly retrySeconds: readonly number[];
  /** The SHA-256 of the service's certificate. The `find` search looks an integration up by it. */
  readonly fingerprint?: string | undefined;
}

export interface IntegrationState extends IntegrationSettings {
  readonly status: "registered";
  readonly registeredAt: number;
  readonly secret: Sealed;
  /** The previous secret. Both secrets sign until the overlap ends, so that the receiver has time to switch. */
  readonly previous?: { readonly secret: Sealed; readonly overlapEndsAt: number } | undefined;
  readonly dueAt?: number | undefined;
  readonly pausedUntil?: number | undefined;
}

export const everyIntegration = index((_: IntegrationState) => "");

/** The value of `pausedUntil` that disables an integration. */
export const indefinitely = lastInstant;

export function isDisabled({ pausedUntil }: Pick<IntegrationState, "pausedUntil">): boolean {
  return pausedUntil === indefinitely;
}

/** Schedules an integration's next batch for now, or for the end of a pause that its endpoint requested. */
export function scheduleDelivery({ key, state }: Found<IntegrationState>, now: number): Event[] {
  const { dueAt, pausedUntil } = state;
  const at = Math.max(now, pausedUntil ?? 0);
  if (isDisabled(state) || (dueAt !== undefined && dueAt <= at)) return [];
  return [to(key, integrationEvents.Scheduled({ dueAt: at, pausedUntil }))];
}

/** Enables an integration if it is disabled, and schedules its next batch for now. */
export function enable({ key, state }: Found<IntegrationState>, now: number): Event[] {
  return isDisabled(state) ? [to(key, integrationEvents.Scheduled({ dueAt: now }))] : [];
}
