import { createMachine } from "xstate";
import { z } from "zod";
import { hasCode } from "../../engine/base/errors.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, type Decision, refuse } from "../../engine/model/decision.js";
import { defineReaction, type ReactionContext } from "../../engine/model/reaction.js";
import type { PrepareContext } from "../../engine/model/types.js";
import type { Sealed } from "../../engine/model/vault.js";
import { jwtAlgorithm, keyManagerEvents } from "../../events/signing/key-manager.js";
import { signingLimits } from "../../signing/limits.js";
import { label, noInput } from "../shared/fields.js";
import { control } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { secondsAfter } from "../shared/one-time.js";
import { forgetKey, generateKey, type KeyPair, type PublicJwk, signJwt } from "./jwt-keys.js";
import {
  defaultSchedule,
  type KeyManagerState,
  manualDelaySeconds,
  publishedAt,
  rotatesAt,
  scheduledDelaySeconds,
  signerAt,
} from "./key-schedule.js";

const { Created, Rotated, Retired, Revoked, Discarded } = keyManagerEvents;

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Created: "signing", Discarded: "absent" } },
    signing: { on: { Rotated: "signing", Retired: "signing", Revoked: "signing", Discarded: "signing" } },
  },
});

const defaultTtlSeconds = 3600;

/** An omitted setting keeps its current value. */
const settings = z.strictObject({
  algorithm: jwtAlgorithm.optional(),
  overlapSeconds: z.int().min(1).max(authLimits.overlapSeconds).optional(),
  rotateEverySeconds: z.int().min(1).max(authLimits.rotationSeconds).nullish(),
});

const rotation = settings
  .extend({
    emergency: z.boolean().default(false),
    /** How long the new key is published before it signs, so that verifiers can refresh their cached JWKS. */
    delaySeconds: z.int().min(0).max(authLimits.keyDelaySeconds).optional(),
  })
  .refine(({ emergency, delaySeconds }) => !(emergency && delaySeconds), {
    path: ["delaySeconds"],
    error: "an emergency rotation cannot be delayed",
  });

/** Creates the tenant's first key if there is none. Every instance of a service can safely send it at start-up. */
const ensure = command.upsert({
  input: settings,
  prepare: ({ algorithm = "RS256" }, { state, seal }: PrepareContext<KeyManagerState>) =>
    state ? undefined : generateKey(algorithm, seal),
  decide(keys: KeyManagerState | undefined, input, { prepared, now }): Decision<{ kid: string }> {
    if (keys !== undefined) {
      const spare = prepared ? [Discarded(withdrawn(prepared))] : [];
      return accept(...spare).returning(kidOf(signerAt(keys, now)));
    }
    return prepared ? addKey(keys, prepared, input, now) : keyChanged;
  },
});

const rotate = command.upsert({
  input: rotation,
  prepare: ({ algorithm }, { state, seal }: PrepareContext<KeyManagerState>) =>
    generateKey(algorithm ?? state?.active.publicKey.alg ?? "RS256", seal),
  decide(keys: KeyManagerState | undefined, input, { prepared, now }) {
    if (!input.emergency && (keys?.overlapping.length ?? 0) >= authLimits.overlappingKeys) {
      const problem = `${authLimits.overlappingKeys} keys overlap already; wait for one to retire`;
      return refuse("too_many_rotations", problem, Discarded(withdrawn(prepared)));
    }
    return addKey(keys, prepared, input, now);
  },
});

const rotateOnSchedule = command({
  input: z.strictObject({ algorithm: jwtAlgorithm }),
  internal: true,
  prepare: ({ algorithm }, { seal }: PrepareContext<KeyManagerState>) => generateKey(algorithm, seal),
  decide: (keys: KeyManagerState, _, { prepared, now }) =>
    addKey(keys, prepared, { delaySeconds: scheduledDelaySeconds(keys) }, now),
});

const retire = command({
  input: noInput,
  internal: true,
  decide: ({ overlapping }: KeyManagerState, _, { now }) =>
    accept(...overlapping.filter(({ retiresAt }) => retiresAt <= now).map((key) => Retired(withdrawn(key)))),
});

/** This refusal is not logged, so the client resends the command and its prepare step runs again. */
const keyChanged = refuse("unavailable", "the signing key has just changed; send the command again");

const setByHost = z.undefined("is set by the host; give ttlSeconds").optional();

const signInput = z.strictObject({
  claims: z.looseObject({
    iss: z.string().max(signingLimits.uriChars).optional(),
    sub: z.string().max(signingLimits.uriChars).optional(),
    iat: setByHost,
    exp: setByHost,
  }),
  ttlSeconds: z.int().min(1).max(authLimits.overlapSeconds).optional(),
  /** The header's `typ`, such as `at+jwt`. */
  type: label.default("JWT"),
});

const sign = command.upsert({
  input: signInput,
  directOnly: true,
  secretResult: true,
  async prepare({ claims, ttlSeconds, type }, { state, now, unseal }: PrepareContext<KeyManagerState>) {
    if (state === undefined) return undefined;
    const iat = Math.floor(now / 1000);
    const exp = iat + (ttlSeconds ?? Math.min(defaultTtlSeconds, state.overlapSeconds));
    const expiresAt = exp * 1000;
    const signer = signerAt(state, now, expiresAt);
    try {
      const signature = await signJwt(signer, type, { ...claims, iat, exp }, unseal);
      return { kind: "signed", ...signature, expiresAt } as const;
    } catch (error) {
      if (!hasCode(error, "key_missing")) throw error;
      return { kind: "keyMissing", ...kidOf(signer), expiresAt } as const;
    }
  },
  decide(keys: KeyManagerState | undefined, { claims, ttlSeconds = 0 }, { prepared, now }) {
    if (keys === undefined) return refuse("not_found", "this tenant has no signing key; send ensure first");
    if (ttlSeconds > keys.overlapSeconds) {
      const problem = `ttlSeconds: over the overlap of ${keys.overlapSeconds}, so the token could outlive its key`;
      return refuse("ttl_too_long", problem);
    }
    if (prepared?.kid !== signerAt(keys, now, prepared?.expiresAt).publicKey.kid) return keyChanged;
    if (prepared.kind === "keyMissing")
      return refuse("key_missing", "the keyring lacks the active key; rotate it with no delay");
    const { jwt, kid, expiresAt, payloadSha256 } = prepared;
    return accept()
      .returning({ jwt, kid, expiresAt })
      .audited({ issuer: claims.iss, subject: claims.sub, metadata: { kid, expiresAt, payloadSha256 } });
  },
});

const get = query({
  input: noInput,
  read: (keys: KeyManagerState, _, { now }) => ({
    keys: publishedAt(keys, now).map(({ privateKey: _sealed, ...visible }) => visible),
    activeKid: signerAt(keys, now).publicKey.kid,
    overlapSeconds: keys.overlapSeconds,
    rotateEverySeconds: keys.rotateEverySeconds,
    rotatesAt: rotatesAt(keys),
  }),
});

/** A tenant's keys for signing JWTs. The private keys are sealed, and no command returns them. */
export const keyManager = defineActor({
  events: keyManagerEvents,
  group: control,
  per: "tenant",
  // Version 2 only added the optional `activatesAt`.
  version: 2,
  migrate: (keys) => keys,
  lifecycle,
  create: {
    Created: ({ publicKey, privateKey, ...schedule }, { time }) => ({
      ...schedule,
      active: { publicKey, privateKey, createdAt: time },
      overlapping: [],
    }),
  },
  evolve: {
    Rotated(keys: KeyManagerState, { publicKey, privateKey, overlapEndsAt, ...schedule }, { time }) {
      const activatesAt = overlapEndsAt - schedule.overlapSeconds * 1000;
      return {
        ...schedule,
        active: { publicKey, privateKey, createdAt: time, ...(activatesAt > time && { activatesAt }) },
        overlapping: [{ ...keys.active, retiresAt: overlapEndsAt }, ...keys.overlapping],
      };
    },
    Retired: withoutKey,
    Revoked: withoutKey,
  },
  timer(keys) {
    const retiresAt = Math.min(...keys.overlapping.map((key) => key.retiresAt));
    const at = (rotatesAt(keys) ?? Infinity) - scheduledDelaySeconds(keys) * 1000;
    if (at < retiresAt)
      return { at, command: "rotateOnSchedule", data: { algorithm: keys.active.publicKey.alg } };
    return retiresAt < Infinity ? { at: retiresAt, command: "retire" } : undefined;
  },
  unaudited: ["unavailable"],
  commands: { ensure, rotate, rotateOnSchedule, retire, sign, get },
});

/** Erases a private key's data key once the key is unused, because the log keeps the sealed private key for ever. */
export const eraseJwtKeys = defineReaction({
  name: "eraseJwtKeys",
  actor: keyManager,
  on: { Retired: erase, Revoked: erase, Discarded: erase },
});

function erase({ privateKey }: { privateKey: Sealed }, context: ReactionContext): Promise<void> {
  forgetKey(privateKey);
  return context.erase(privateKey);
}

function addKey(
  keys: KeyManagerState | undefined,
  key: KeyPair,
  input: Partial<z.output<typeof rotation>>,
  now: number,
): Decision<{ kid: string; activatesAt?: number }> {
  const before = keys ?? defaultSchedule;
  const { overlapSeconds = before.overlapSeconds, rotateEverySeconds = before.rotateEverySeconds } = input;
  if (overlapSeconds > (rotateEverySeconds ?? Infinity)) {
    const problem = `an overlap of ${overlapSeconds} seconds is longer than the rotation period of ${rotateEverySeconds}`;
    return refuse("invalid_schedule", problem, Discarded(withdrawn(key)));
  }
  const generated = { ...key, overlapSeconds, rotateEverySeconds };
  if (keys === undefined) return accept(Created(generated)).returning(kidOf(key));
  if (input.emergency) {
    const revoked = [keys.active, ...keys.overlapping].map((old) => Revoked(withdrawn(old)));
    return accept(Rotated({ ...generated, overlapEndsAt: now }), ...revoked).returning(kidOf(key));
  }
  const activatesAt = secondsAfter(now, input.delaySeconds ?? manualDelaySeconds(overlapSeconds));
  const overlapEndsAt = secondsAfter(activatesAt, overlapSeconds);
  return accept(Rotated({ ...generated, overlapEndsAt })).returning({
    ...kidOf(key),
    ...(activatesAt > now && { activatesAt }),
  });
}

function withoutKey(keys: KeyManagerState, { kid }: { kid: string }): KeyManagerState {
  return { ...keys, overlapping: keys.overlapping.filter(({ publicKey }) => publicKey.kid !== kid) };
}

function kidOf({ publicKey }: { publicKey: PublicJwk }): { kid: string } {
  return { kid: publicKey.kid };
}

function withdrawn(key: KeyPair): { kid: string; privateKey: Sealed } {
  return { ...kidOf(key), privateKey: key.privateKey };
}
