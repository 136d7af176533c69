import { hash } from "node:crypto";
import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command, keyed, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { samlAssertionEvents } from "../../events/sessions/saml.js";
import { signingLimits } from "../../signing/limits.js";
import { actorKey } from "../shared/fields.js";
import { scratch } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { lifetime, secondsAfter } from "../shared/one-time.js";

export interface SamlAssertionState {
  readonly status: "seen";
  readonly seenAt: number;
  readonly expiresAt: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: { absent: { on: { Recorded: "seen" } }, seen: { type: "final" } },
});

const assertion = z.strictObject({ issuer: z.string().min(1).max(signingLimits.uriChars), id: actorKey });

/** The key is a hash, because an issuer's name alone can exceed the maximum key length. */
function keyOf({ issuer, id }: z.output<typeof assertion>): string {
  return hash("sha256", JSON.stringify([issuer, id]));
}

const record = command.upsert({
  input: assertion.extend({ ttlSeconds: lifetime(1800, authLimits.samlAssertionSeconds) }),
  decide(seen: SamlAssertionState | undefined, { issuer, id, ttlSeconds }, { now }) {
    if (seen) return refuse("replay", "this assertion has been used").audited({ issuer });
    const expiresAt = secondsAfter(now, ttlSeconds);
    return accept(samlAssertionEvents.Recorded({ issuer, id, expiresAt }))
      .returning({ expiresAt })
      .audited({ issuer });
  },
});

const find = query({ input: assertion, read: (seen: SamlAssertionState) => seen });

/**
 * Records the ID of an accepted SAML assertion, to prevent replay. It is separate from `samlRequest` because a
 * restore must discard unused requests, but keep the IDs of used assertions.
 */
export const samlAssertion = defineActor({
  events: samlAssertionEvents,
  group: scratch,
  per: "key",
  onClockReset: () => "restore",
  lifecycle,
  create: { Recorded: ({ expiresAt }, { time }) => ({ seenAt: time, expiresAt }) },
  expiresAt: (seen: SamlAssertionState) => seen.expiresAt,
  commands: { record: keyed(keyOf, record), find: keyed(keyOf, find) },
});
