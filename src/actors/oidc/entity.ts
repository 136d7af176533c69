import { createMachine } from "xstate";
import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, type Refused, refuse } from "../../engine/model/decision.js";
import { type Event, to } from "../../engine/model/events.js";
import { index } from "../../engine/model/rows.js";
import { search } from "../../engine/model/search.js";
import type { Context } from "../../engine/model/types.js";
import { oidcEntityEvents, oidcFamilyEvents } from "../../events/oidc/oidc.js";
import { actorKey, label, noInput } from "../shared/fields.js";
import { recordStore } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { oidcFamily } from "./family.js";
import {
  auditAttributesOf,
  hasEnded,
  isVoid,
  type OidcEntityState,
  type OidcFamilyState,
  retainedUntil,
  saveInput,
  sessionsByFamily,
  toFoundEntity,
} from "./state.js";

const { Saved, Consumed, Destroyed } = oidcEntityEvents;
const { Extended, Cleared, Revoked } = oidcFamilyEvents;

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Saved: "live" } },
    live: { on: { Saved: "live", Consumed: "consumed", Destroyed: "destroyed" } },
    consumed: { on: { Destroyed: "destroyed" } },
    destroyed: { type: "final" },
  },
});

const byUserCode = index((entity: OidcEntityState) => entity.userCodeMac, { unique: true });

const save = command.upsert({
  input: saveInput.extend({
    userId: label.optional(),
    /** `readInRound` is the family's `round` at the time when the saving request first read one of its members. */
    family: z.strictObject({ key: actorKey, readInRound: z.int().min(0).optional() }).optional(),
    userCodeMac: sha256Hex.optional(),
  }),
  decide(existing: OidcEntityState | undefined, input, context) {
    const { ttlSeconds, family: membership, ...entity } = input;
    const audit = auditAttributesOf(input);
    const family = familyOf(input, context);
    const round = family?.round ?? 0;
    if (existing?.status === "consumed") return alreadyUsed().audited(audit);
    if (existing && hasEnded(existing, familyOf(existing, context))) return ended().audited(audit);
    if (isVoid(family, entity.model, membership?.readInRound ?? round)) return ended().audited(audit);

    const expiresAt = retainedUntil(context.now, ttlSeconds);
    const events: Event[] = [
      Saved({ ...entity, family: membership && { key: membership.key, round }, expiresAt }),
    ];
    if (membership && (family === undefined || (family.expiresAt ?? Infinity) < (expiresAt ?? Infinity))) {
      events.push(
        to(membership.key, Extended({ userId: entity.userId, clientId: entity.clientId, expiresAt })),
      );
    }
    return accept(...events).audited(audit);
  },
});

/**
 * Reserves a single-use key, such as a proof's ID, for long enough that the caller can `save` it with its real
 * lifetime.
 */
const claim = command.upsert({
  input: saveInput.pick({ model: true, clientId: true }),
  decide(existing: OidcEntityState | undefined, input, { now }) {
    if (existing) return refuse("replay", "this has been presented before").audited(auditAttributesOf(input));
    return accept(Saved({ ...input, expiresAt: retainedUntil(now, 0) })).audited(auditAttributesOf(input));
  },
});

/** Marks the entity as used. A second use revokes the grant (RFC 6749, section 4.1.2; RFC 9700, section 4.14.2). */
const consume = command({
  input: noInput,
  decide(entity: OidcEntityState, _, context) {
    const audit = auditAttributesOf(entity);
    const family = familyOf(entity, context);
    if (hasEnded(entity, family)) return ended().audited(audit);
    if (entity.status === "live") return accept(Consumed({})).audited(audit);
    return alreadyUsed(...toFamily(entity, family, Revoked({ reason: "reuse" }))).audited(audit);
  },
});

const destroy = command({
  /** `replaced` means that a session continues under a new ID. Without it, the session's user has signed out. */
  input: z.strictObject({ replaced: z.boolean().optional() }),
  decide(entity: OidcEntityState, { replaced }, context) {
    const { model, status } = entity;
    const family = familyOf(entity, context);
    const events: Event[] = status === "destroyed" ? [] : [Destroyed({})];
    if (model === "Grant") events.push(...toFamily(entity, family, Revoked({ reason: "destroyed" })));
    // Clear the family even if this ID was just replaced, because the sign-out applies to the new ID too.
    if (model === "Session" && !replaced) events.push(...toFamily(entity, family, Cleared({ model })));
    return accept(...events).audited(auditAttributesOf(entity));
  },
});

const find = query({
  input: noInput,
  read(entity: OidcEntityState, _, context) {
    const family = familyOf(entity, context);
    return hasEnded(entity, family)
      ? refuse("not_found", "this has ended")
      : toFoundEntity(context.key, entity, family);
  },
});

const findByUserCode = search({
  input: z.object({ userCodeMac: sha256Hex }),
  index: byUserCode,
  value: ({ userCodeMac }) => userCodeMac,
  show: () => ({}),
});

/**
 * An `oidc-provider` code, token, grant, session or interaction. The key is its model and the hash of its ID. A
 * destroyed entity stays as a tombstone until its original expiry, so that a late save cannot bring it back.
 */
export const oidcEntity = defineActor({
  events: oidcEntityEvents,
  group: recordStore,
  per: "key",
  voidOnRestore: true,
  onClockReset: ({ model }: OidcEntityState) => (model === "ReplayDetection" ? "restore" : undefined),
  mostKeys: authLimits.oidcEntities,
  lifecycle,
  create: { Saved: (entity, { time }) => ({ savedAt: time, ...entity }) },
  evolve: {
    Saved: (_: OidcEntityState, entity, { time }) => ({ savedAt: time, ...entity }),
    Consumed: (entity: OidcEntityState, _, { time }) => ({ consumedAt: time, ...entity }),
    Destroyed: ({ payload: _, userCodeMac: __, ...tombstone }: OidcEntityState) => tombstone,
  },
  expiresAt: (entity) => entity.expiresAt,
  indexes: { userCode: byUserCode, session: sessionsByFamily },
  commands: { save, claim, consume, destroy, find, findByUserCode },
});

function familyOf(
  { family }: { readonly family?: { readonly key: string } | undefined },
  { stateOf }: Context,
): OidcFamilyState | undefined {
  return family && stateOf(oidcFamily, family.key);
}

/** Addresses an event to the entity's family. It returns no event if the entity is already void. */
function toFamily(entity: OidcEntityState, family: OidcFamilyState | undefined, event: Event): Event[] {
  const { model, family: membership } = entity;
  return membership && family && !isVoid(family, model, membership.round) ? [to(membership.key, event)] : [];
}

function alreadyUsed(...events: Event[]): Refused {
  return refuse("already_used", "this has been consumed", ...events);
}

function ended(): Refused {
  return refuse("revoked", "this has been destroyed or revoked");
}
