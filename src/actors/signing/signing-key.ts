import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { to } from "../../engine/model/events.js";
import { defineReaction } from "../../engine/model/reaction.js";
import { index } from "../../engine/model/rows.js";
import { search } from "../../engine/model/search.js";
import { type KeyFacts, signingKeyEvents } from "../../events/signing/signing-key.js";
import { noInput } from "../shared/fields.js";
import { control } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { keyIdOf } from "./key-id.js";
import type { SigningKeyState } from "./signing-key-state.js";
import { sign } from "./signing-request.js";

const { Stored, Deleted } = signingKeyEvents;

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Stored: "stored" } },
    stored: { on: { Deleted: "absent" } },
  },
});

const all = index((_: SigningKeyState) => "all");
const byId = index((key: SigningKeyState) => keyIdOf(key.fingerprint));

/** Stores an OpenPGP key under the ID that is read from it. Storing it again, as after a renewal, replaces it. */
const store = command.create({
  input: z.strictObject({
    armoredPrivateKey: z.string().max(authLimits.armoredKeyChars),
    passphrase: z.string().max(authLimits.secretChars).optional(),
  }),
  directOnly: true,
  alone: true,
  async prepare({ armoredPrivateKey, passphrase }, { now, seal, signal }) {
    const { unlockKey } = await import("../../signing/openpgp.js");
    const key = await unlockKey(armoredPrivateKey, passphrase, now, signal);
    return key.kind === "unusable" ? key : { ...key, privateKey: await seal(key.privateKey) };
  },
  decide(_, { prepared, find }) {
    if (prepared.kind === "unusable") return refuse(prepared.error.code, prepared.error.message);
    const { facts, publicKey, privateKey } = prepared;
    const keyId = keyIdOf(facts.fingerprint);
    const existing = find(byId, keyId)[0]?.state;
    if (existing !== undefined && existing.fingerprint !== facts.fingerprint) {
      return refuse("conflict", `another key has the ID ${keyId}`);
    }
    const replaced = existing ? [Deleted({ privateKey: existing.privateKey })] : [];
    const events = [...replaced, Stored({ ...facts, publicKey, privateKey })];
    return accept(...events.map((event) => to(keyId, event)))
      .returning({ keyId, ...facts, replaced: existing !== undefined })
      .audited({ metadata: { keyId, fingerprint: facts.fingerprint } });
  },
});

const remove = command.upsert({
  input: noInput,
  decide: (key: SigningKeyState | undefined) =>
    accept(...(key ? [Deleted({ privateKey: key.privateKey })] : [])).returning({
      existed: key !== undefined,
    }),
});

const get = query({
  input: noInput,
  read: (key: SigningKeyState) => ({ ...describe(key), publicKey: key.publicKey }),
});

const list = search({ input: z.object({}), index: all, value: () => "all", show: describe });

/** An OpenPGP key that signs on behalf of CI jobs, which never see it. The actor's key is the key ID in upper case. */
export const signingKey = defineActor({
  events: signingKeyEvents,
  group: control,
  per: "key",
  lifecycle,
  create: { Stored: (stored, { time }) => ({ ...stored, storedAt: time }) },
  mostKeys: authLimits.openPgpKeys,
  indexes: { all, id: byId },
  unaudited: ["invalid_token", "untrusted_subject", "key_not_allowed", "rate_limited", "unavailable"],
  commands: { store, sign, delete: remove, get, list },
});

/**
 * Erases a deleted key's data key. The log keeps the sealed key for ever, but even the master key cannot open
 * it then.
 */
export const eraseOpenPgpKeys = defineReaction({
  name: "eraseOpenPgpKeys",
  actor: signingKey,
  on: { Deleted: ({ privateKey }, { erase }) => erase(privateKey) },
});

function describe(key: SigningKeyState): KeyFacts & { keyId: string; storedAt: number } {
  const { status: _status, publicKey: _public, privateKey: _sealed, ...facts } = key;
  return { keyId: keyIdOf(key.fingerprint), ...facts };
}
