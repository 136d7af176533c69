import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command, keyed, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import type { Vault } from "../../engine/model/vault.js";
import { samlRequestEvents } from "../../events/sessions/saml.js";
import type { Attachment } from "../../events/shared/fields.js";
import { signingLimits } from "../../signing/limits.js";
import { actorKey } from "../shared/fields.js";
import { scratch } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { attached, lifetime, secondsAfter } from "../shared/one-time.js";

const { Opened, Consumed } = samlRequestEvents;

export interface SamlRequestState {
  readonly status: "open" | "consumed";
  readonly issuer: string;
  readonly data?: Attachment;
  readonly expiresAt: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Opened: "open" } },
    open: { on: { Consumed: "consumed" } },
    consumed: { type: "final" },
  },
});

const requestRef = z.strictObject({
  issuer: z.string().min(1).max(signingLimits.uriChars),
  kind: z.enum(["request", "artifact"]).default("request"),
  id: actorKey,
});

/** The key is an HMAC, because anyone who could read an artifact in the log could resolve it. */
function keyOf({ issuer, kind, id }: z.output<typeof requestRef>, mac: Vault["mac"]): string {
  return mac(JSON.stringify(["samlRequest", issuer, kind, id]));
}

const open = command.create({
  input: requestRef.extend({
    data: attached.optional(),
    ttlSeconds: lifetime(300, authLimits.samlRequestSeconds),
  }),
  decide({ issuer, data, ttlSeconds }, { now }) {
    const expiresAt = secondsAfter(now, ttlSeconds);
    return accept(Opened({ issuer, data, expiresAt })).returning({ expiresAt }).audited({ issuer });
  },
});

const consume = command({
  input: requestRef,
  decide({ status, issuer, data }: SamlRequestState, { kind }) {
    if (status === "consumed")
      return refuse("already_used", `this ${kind} has been used`).audited({ issuer });
    return accept(Consumed({})).returning({ data }).audited({ issuer });
  },
});

const find = query({ input: requestRef, read: (request: SamlRequestState) => request });

/** A SAML request that awaits its response, or an artifact that awaits its resolution. */
export const samlRequest = defineActor({
  events: samlRequestEvents,
  group: scratch,
  per: "key",
  voidOnRestore: true,
  lifecycle,
  create: { Opened: (request) => request },
  expiresAt: (request: SamlRequestState) => request.expiresAt,
  commands: { open: keyed(keyOf, open), consume: keyed(keyOf, consume), find: keyed(keyOf, find) },
});
