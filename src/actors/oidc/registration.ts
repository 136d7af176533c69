import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import type { Sealed } from "../../engine/model/vault.js";
import { oidcRegistrationEvents } from "../../events/oidc/oidc.js";
import { noInput } from "../shared/fields.js";
import { recordStore } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { auditAttributesOf, retainedUntil, saveInput } from "./state.js";

const { Saved, Destroyed } = oidcRegistrationEvents;

export interface OidcRegistrationState {
  readonly status: "registered";
  readonly model: string;
  readonly clientId?: string | undefined;
  /** The provider's process encrypts the payload. */
  readonly payload: Sealed;
  readonly expiresAt?: number | undefined;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Saved: "registered" } },
    registered: { on: { Saved: "registered", Destroyed: "absent" } },
  },
});

const save = command.upsert({
  input: saveInput.extend({ ifPresent: z.boolean().optional() }),
  decide(registration: OidcRegistrationState | undefined, { ifPresent, ttlSeconds, ...saved }, { now }) {
    if (ifPresent && !registration)
      return refuse("revoked", "this has been destroyed").audited(auditAttributesOf(saved));
    return accept(Saved({ ...saved, expiresAt: retainedUntil(now, ttlSeconds) })).audited(
      auditAttributesOf(saved),
    );
  },
});

const destroy = command({
  input: noInput,
  decide: (registration: OidcRegistrationState) =>
    accept(Destroyed({})).audited(auditAttributesOf(registration)),
});

/**
 * An `oidc-provider` client, or a token that registers or manages one. Unlike an `oidcEntity`, it survives a
 * restore, and its ID can be reused after it is destroyed.
 */
export const oidcRegistration = defineActor({
  events: oidcRegistrationEvents,
  group: recordStore,
  per: "key",
  mostKeys: authLimits.oidcEntities,
  lifecycle,
  create: { Saved: (saved) => saved },
  evolve: { Saved: (_: OidcRegistrationState, saved) => saved },
  expiresAt: (registration) => registration.expiresAt,
  commands: { save, destroy },
});
