import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept } from "../../engine/model/decision.js";
import { credentialEvents } from "../../events/peers/credential.js";
import { signingLimits } from "../../signing/limits.js";
import { noInput } from "../shared/fields.js";
import { access } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { changesTo } from "../shared/patch.js";

const { Put, Deleted } = credentialEvents;

/** A credential that the application has encrypted. The base64 fields are returned exactly as they were stored. */
export interface EncryptedCredential {
  readonly keyVersion: number;
  /** The salt may be empty. */
  readonly salt: string;
  readonly iv: string;
  readonly data: string;
}

export interface CredentialState extends EncryptedCredential {
  readonly status: "held";
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Put: "held" } },
    held: { on: { Put: "held", Deleted: "absent" } },
  },
});

export const encryptedCredential = z.strictObject({
  keyVersion: z.int().min(0),
  salt: z.base64().max(signingLimits.nameChars),
  iv: z.base64().min(1).max(signingLimits.nameChars),
  data: z
    .base64()
    .min(1)
    .refine(
      (data) => Buffer.byteLength(data, "base64") <= authLimits.credentialBytes,
      `expected up to ${authLimits.credentialBytes} bytes`,
    ),
});

const put = command.upsert({
  input: encryptedCredential,
  decide: (existing: CredentialState | undefined, blob) =>
    existing && !changesTo(existing, blob) ? accept() : accept(Put(blob)),
});

const remove = command.upsert({
  input: noInput,
  decide: (existing: CredentialState | undefined) =>
    (existing ? accept(Deleted({})) : accept()).returning({ existed: existing !== undefined }),
});

/** Stores one encrypted credential for each provider. The key is the provider's name. Latchlog cannot decrypt it. */
export const credential = defineActor({
  events: credentialEvents,
  group: access,
  per: "key",
  lifecycle,
  create: { Put: (blob) => blob },
  evolve: { Put: (_: CredentialState, blob) => blob },
  commands: { put, delete: remove },
});
