import { createMachine } from "xstate";
import { z } from "zod";
import { expiryInput, instantInput, sha256Hex } from "../../engine/base/schemas.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { type AuditAttributes, accept, type Refused, refuse } from "../../engine/model/decision.js";
import { to } from "../../engine/model/events.js";
import { index } from "../../engine/model/rows.js";
import { apiKeyEvents } from "../../events/api-keys/api-key.js";
import { signingLimits } from "../../signing/limits.js";
import { actorKey, label, labels, noInput } from "../shared/fields.js";
import { access } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { changed, changesTo } from "../shared/patch.js";

const { Created, Imported, Updated, Disabled, Enabled, Rotated, Revoked } = apiKeyEvents;

/** The scope that implies all others. */
export const adminScope = "admin";

export interface ApiKeySettings {
  readonly name: string;
  readonly scopes: readonly string[];
  /** The secret's first characters, which help people to tell keys apart. */
  readonly prefix?: string;
  readonly owner?: string;
  readonly expiresAt?: number;
  readonly rateLimitPerMinute?: number;
  readonly tags?: readonly string[];
}

/** A key's hash never changes, and a key is never deleted. A hash can therefore never be registered twice. */
export interface ApiKeyState extends ApiKeySettings {
  readonly status: "active" | "disabled" | "revoked";
  readonly hash: string;
  readonly createdAt: number;
  /** When the key was committed to the log. A caller can choose an imported key's `createdAt`, but not this time. */
  readonly registeredAt: number;
  readonly revokedAt?: number;
  /** The ID of the key that replaced this one in a rotation. */
  readonly successor?: string;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Created: "active", Imported: "active" } },
    active: { on: { Updated: "active", Rotated: "active", Disabled: "disabled", Revoked: "revoked" } },
    disabled: { on: { Updated: "disabled", Enabled: "active", Revoked: "revoked" } },
    revoked: { type: "final" },
  },
});

const byHash = index((key: ApiKeyState) => key.hash, { unique: true });
const byUnrevoked = index((key: ApiKeyState) => (key.status === "revoked" ? undefined : "unrevoked"));

const ratePerMinute = z.int().min(0);

const newKey = z.strictObject({
  hash: sha256Hex,
  name: label,
  scopes: labels,
  prefix: z.string().min(1).max(authLimits.displayPrefixChars).optional(),
  owner: actorKey.optional(),
  expiresAt: expiryInput.optional(),
  rateLimitPerMinute: ratePerMinute.optional(),
  tags: labels.optional(),
});

const alreadyRevoked = refuse("revoked", "this key is revoked, which is final");

const create = command.create({
  input: newKey,
  decide: (key, { key: id }) => accept(Created(key)).returning({ id }).audited(auditOwner(key)),
});

/** Creates an admin key, but only if the tenant has no usable key. A disabled key counts, because it can be enabled. */
const createFirst = command.create({
  input: newKey.omit({ scopes: true }),
  decide(key, { key: id, now, some }) {
    if (some(byUnrevoked, "unrevoked", (other) => !hasExpired(other, now))) {
      return refuse("not_first", "this tenant has a key that is neither revoked nor expired").audited(
        auditOwner(key),
      );
    }
    return accept(Created({ ...key, scopes: [adminScope] }))
      .returning({ id })
      .audited(auditOwner(key));
  },
});

/** Imports a key from another system. If the key already exists, it can only be revoked or disabled. */
const importKey = command.upsert({
  input: newKey.extend({
    name: z.string().max(signingLimits.nameChars),
    expiresAt: instantInput.optional(),
    createdAt: instantInput.optional(),
    revokedAt: instantInput.optional(),
    disabled: z.boolean().optional(),
  }),
  decide(existing: ApiKeyState | undefined, { revokedAt, disabled, ...key }, { key: id, now }) {
    if (existing !== undefined && existing.hash !== key.hash) {
      return refuse("hash_mismatch", "a key with this ID exists, and has another hash").audited(
        auditOwner(existing),
      );
    }
    const created = existing === undefined;
    const revoked = revokedAt !== undefined && existing?.status !== "revoked";
    return accept(
      ...(created ? [Imported({ ...key, createdAt: key.createdAt ?? now })] : []),
      ...(disabled && (created || existing.status === "active") ? [Disabled({})] : []),
      ...(revoked ? [Revoked({ revokedAt })] : []),
    )
      .returning({ id, created, revoked })
      .audited(auditOwner(existing ?? key));
  },
});

const update = command({
  input: z.strictObject({
    name: label.optional(),
    scopes: labels.optional(),
    owner: actorKey.nullish(),
    expiresAt: instantInput.nullish(),
    rateLimitPerMinute: ratePerMinute.nullish(),
    tags: labels.nullish(),
  }),
  decide(key: ApiKeyState, patch) {
    if (key.status === "revoked") return alreadyRevoked.audited(auditOwner(key));
    const changes = changesTo(key, patch);
    return (changes ? accept(Updated(changes)) : accept()).audited(
      auditOwner({ owner: patch.owner ?? key.owner }),
    );
  },
});

const disable = command({
  input: noInput,
  decide: (key: ApiKeyState) =>
    (key.status === "active" ? accept(Disabled({})) : accept()).audited(auditOwner(key)),
});

const enable = command({
  input: noInput,
  decide(key: ApiKeyState) {
    if (key.status === "revoked") return alreadyRevoked.audited(auditOwner(key));
    return (key.status === "disabled" ? accept(Enabled({})) : accept()).audited(auditOwner(key));
  },
});

/**
 * Creates a successor with the same settings, and makes this key expire when the overlap ends. The two are
 * separate keys, so usage data shows whether the old secret is still in use, and revoking the old key ends the
 * overlap early.
 */
const rotate = command({
  input: newKey.pick({ hash: true, prefix: true, expiresAt: true }).extend({
    overlapSeconds: z.int().min(0).max(authLimits.overlapSeconds).default(86_400),
  }),
  decide(key: ApiKeyState, { hash, prefix, expiresAt = key.expiresAt, overlapSeconds }, context) {
    const refusal = rotationRefusal(key, expiresAt, context.now);
    if (refusal) return refusal.audited(auditOwner(key));
    const id: string = context.newKey(apiKey);
    const overlapEndsAt = Math.min(context.now + overlapSeconds * 1000, key.expiresAt ?? Infinity);
    const { name, scopes, owner, rateLimitPerMinute, tags } = key;
    return accept(
      Rotated({ successor: id, overlapEndsAt }),
      to(id, Created({ hash, name, scopes, prefix, owner, expiresAt, rateLimitPerMinute, tags })),
    )
      .returning({ id, overlapEndsAt })
      .audited(auditOwner(key));
  },
});

const revoke = command({
  input: noInput,
  decide: (key: ApiKeyState) =>
    (key.status === "revoked" ? accept() : accept(Revoked({}))).audited(auditOwner(key)),
});

const get = query({
  input: noInput,
  read: (key: ApiKeyState, _, { tenant, key: id }) => describeApiKey(tenant, id, key),
});

/** An API key. The actor's key is the API key's ID, and only the secret's hash is stored. */
export const apiKey = defineActor({
  events: apiKeyEvents,
  group: access,
  per: "key",
  lifecycle,
  create: {
    Created: (key, { time }) => ({ createdAt: time, registeredAt: time, ...key }),
    Imported: (key, { time }) => ({ registeredAt: time, ...key }),
  },
  evolve: {
    Updated: (key: ApiKeyState, changes) => ({
      ...key,
      name: changes.name ?? key.name,
      scopes: changes.scopes ?? key.scopes,
      owner: changed(key.owner, changes.owner),
      expiresAt: changed(key.expiresAt, changes.expiresAt),
      rateLimitPerMinute: changed(key.rateLimitPerMinute, changes.rateLimitPerMinute),
      tags: changed(key.tags, changes.tags),
    }),
    Rotated: (key, { successor, overlapEndsAt }) => ({ ...key, successor, expiresAt: overlapEndsAt }),
    Revoked: (key, { revokedAt }, { time }) => ({ ...key, revokedAt: revokedAt ?? time }),
  },
  indexes: { hash: byHash, standing: byUnrevoked },
  commands: { create, createFirst, import: importKey, update, disable, enable, rotate, revoke, get },
});

/** A key as administrators see it, without its hash. */
export interface ApiKeyDescription extends Omit<ApiKeyState, "hash" | "registeredAt"> {
  readonly id: string;
  readonly tenant: string;
}

export function describeApiKey(tenant: string, id: string, key: ApiKeyState): ApiKeyDescription {
  const { hash: _hash, registeredAt: _registeredAt, ...visible } = key;
  return { id, tenant, ...visible };
}

function rotationRefusal(
  { status, successor }: ApiKeyState,
  expiresAt: number | undefined,
  now: number,
): Refused | undefined {
  if (status === "revoked") return alreadyRevoked;
  if (status === "disabled") return refuse("disabled", "this key is disabled; enable it first");
  if (successor !== undefined) {
    return refuse("already_rotated", "this key has a successor; rotate that").detailing({ successor });
  }
  if (!hasExpired({ expiresAt }, now)) return undefined;
  return refuse("expired", "the new key would be expired already; give it a later expiresAt");
}

/** Makes the key's owner the subject of the audit entry, so that an auditor can search by owner. */
function auditOwner({ owner }: Pick<ApiKeySettings, "owner">): AuditAttributes | undefined {
  return owner === undefined ? undefined : { subject: owner };
}

function hasExpired({ expiresAt }: Pick<ApiKeySettings, "expiresAt">, now: number): boolean {
  return expiresAt !== undefined && expiresAt <= now;
}
