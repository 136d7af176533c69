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
  /** The provider's process encrypts the payload. */
  readonly payload?: Sealed | undefined;
  /** The entity's family, with the family's `round` at the time when the entity was saved. */
  readonly family?: { readonly key: string; readonly round: number } | undefined;
  readonly userCodeMac?: string | undefined;
  readonly savedAt: number;
  readonly consumedAt?: number;
  readonly expiresAt?: number | undefined;
}

export interface OidcFamilyState extends Parties {
  readonly status: "open" | "revoked";
  /** A version number that increases each time the family is cleared. */
  readonly round: number;
  /** For each model, the `round` that its last clearing started. Members saved in earlier rounds are void. */
  readonly cleared: Readonly<Record<string, number>>;
  /** The latest expiry of any member. */
  readonly expiresAt?: number | undefined;
}

/** An entity as queries return it. */
export interface FoundEntity {
  readonly id: string;
  readonly payload?: Sealed | undefined;
  readonly consumedAt?: number | undefined;
  /** The entity's family, with the family's current `round`. */
  readonly family?: OidcEntityState["family"];
}

export const sessionsByFamily = index(({ status, model, family }: OidcEntityState) =>
  status === "live" && model === "Session" ? family?.key : undefined,
);

/**
 * The name of an `oidc-provider` model class. It must start with a capital, so it cannot be an inherited
 * property name.
 */
export const modelName = z.string().regex(/^[A-Z]\w{0,63}$/, 'expected a name such as "AccessToken"');

/** The input that every `save` command shares. Without `ttlSeconds`, the entity is kept until it is destroyed. */
export const saveInput = z.strictObject({
  model: modelName,
  clientId: label.optional(),
  payload: sealed,
  ttlSeconds: z.int().min(0).max(authLimits.oidcSeconds).optional(),
});

/**
 * Returns when to drop an entity, which is a margin after it expires. The provider needs the margin because it
 * checks expiry itself, allows for clock skew, and reports expired and unknown device codes differently. The
 * margin also makes a tombstone outlast any request that read the entity before it was destroyed.
 */
export function retainedUntil(now: number, ttlSeconds: number | undefined): number | undefined {
  return ttlSeconds === undefined ? undefined : secondsAfter(now, ttlSeconds + authLimits.oidcMarginSeconds);
}

/** Whether the family has been revoked, or cleared of this model, since a member was saved in `round`. */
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
