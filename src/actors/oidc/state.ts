import { z } from "zod";
import type { AuditAttributes } from "../../engine/model/decision.js";
import { index } from "../../engine/model/rows.js";
import { type Sealed, sealed } from "../../engine/model/vault.js";
import { label } from "../shared/fields.js";
import { authLimits } from "../shared/limits.js";
import { type Parties, secondsAfter } from "../shared/one-time.js";

export interface OidcEntityState extends Parties {
  readonly status: "live" | "consumed" | "destroyed";
  readonly model: string;
  /** Encrypted by the provider's process. */
  readonly payload?: Sealed | undefined;
  /** Its family, and the round that this was in when the entity was saved. */
  readonly family?: { readonly key: string; readonly round: number } | undefined;
  readonly userCodeMac?: string | undefined;
  readonly savedAt: number;
  readonly consumedAt?: number;
  readonly expiresAt?: number | undefined;
}

export interface OidcFamilyState extends Parties {
  readonly status: "open" | "revoked";
  /** How often it has been cleared. */
  readonly round: number;
  /** For each model, the round that its last clearing began. Members from earlier rounds are void. */
  readonly cleared: Readonly<Record<string, number>>;
  /** No member lasts longer. */
  readonly expiresAt?: number | undefined;
}

/** What a read gives of an entity. */
export interface FoundEntity {
  readonly id: string;
  readonly payload?: Sealed | undefined;
  readonly consumedAt?: number | undefined;
  /** Its family, and the round that this is in now. */
  readonly family?: OidcEntityState["family"];
}

export const sessionsByFamily = index(({ status, model, family }: OidcEntityState) =>
  status === "live" && model === "Session" ? family?.key : undefined,
);

/** The name of one of the provider's classes. The capital keeps it apart from what every object inherits. */
export const modelName = z.string().regex(/^[A-Z]\w{0,63}$/, 'expected a name such as "AccessToken"');

/** What is saved of any model. With no `ttlSeconds` it is kept until it is destroyed. */
export const saveInput = z.strictObject({
  model: modelName,
  clientId: label.optional(),
  payload: sealed,
  ttlSeconds: z.int().min(0).max(authLimits.oidcSeconds).optional(),
});

/**
 * The provider judges expiry itself, with a tolerance for clocks, and tells an expired device code from an
 * unknown one. The margin also lets the mark of what was destroyed outlast any request that had read it.
 */
export function retainedUntil(now: number, ttlSeconds: number | undefined): number | undefined {
  return ttlSeconds === undefined ? undefined : secondsAfter(now, ttlSeconds + authLimits.oidcMarginSeconds);
}

/** Whether a member of this model, saved in this round, has been revoked since. */
export function isVoid(family: OidcFamilyState | undefined, model: string, round: number): boolean {
  return family?.status === "revoked" || round < (family?.cleared[model] ?? 0);
}

export function hasEnded(entity: OidcEntityState, family: OidcFamilyState | undefined): boolean {
  return entity.status === "destroyed" || isVoid(family, entity.model, entity.family?.round ?? 0);
}

export function toFoundEntity(
  id: string,
  entity: OidcEntityState,
  family: OidcFamilyState | undefined,
): FoundEntity {
  const { payload, consumedAt } = entity;
  return {
    id,
    payload,
    consumedAt,
    family: entity.family && { ...entity.family, round: family?.round ?? 0 },
  };
}

export function auditAttributesOf(
  subject: Parties & { readonly model: string; readonly family?: { readonly key: string } | undefined },
): AuditAttributes {
  const { userId, clientId, model, family } = subject;
  return { subject: userId, metadata: { model, clientId, family: family?.key } };
}
