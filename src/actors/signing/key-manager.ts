import { createMachine } from "xstate";
import { z } from "zod";
import { hasCode } from "../../engine/base/errors.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, type Decision, refuse } from "../../engine/model/decision.js";
import type { Event } from "../../engine/model/events.js";
import { defineReaction, type ReactionContext } from "../../engine/model/reaction.js";
import type { PrepareContext } from "../../engine/model/types.js";
import type { Sealed } from "../../engine/model/vault.js";
import { jwtAlgorithm, keyManagerEvents } from "../../events/signing/key-manager.js";
import { signingLimits } from "../../signing/limits.js";
import { label, noInput } from "../shared/fields.js";
import { control } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { forgetKey, generateKey, type KeyPair, type PublicJwk, signJwt } from "./jwt-keys.js";

const { Created, Rotated, Retired, Revoked, Discarded } = keyManagerEvents;

interface Schedule {
  readonly overlapSeconds: number;
  readonly rotateEverySeconds: number | null;
}

interface StoredKey extends KeyPair {
  readonly createdAt: number;
  /** When the key leaves the JWKS. It is not set for the active key. */
  readonly retiresAt?: number;
}

export interface KeyManagerState extends Schedule {
  readonly status: "signing";
  readonly active: StoredKey;
  /** The previous keys that are still in the JWKS, newest first. */
  readonly overlapping: readonly (StoredKey & { readonly retiresAt: number })[];
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Created: "signing", Discarded: "absent" } },
    signing: { on: { Rotated: "signing", Retired: "signing", Revoked: "signing", Discarded: "signing" } },
  },
});

const daySeconds = 86_400;
const defaultSchedule: Schedule = { overlapSeconds: daySeconds, rotateEverySeconds: 90 * daySeconds };
const defaultTtlSeconds = 3600;

/** An omitted setting keeps its current value. */
const settings = z.strictObject({
  algorithm: jwtAlgorithm.optional(),
  overlapSeconds: z.int().min(1).max(authLimits.overlapSeconds).optional(),
  rotateEverySeconds: z.int().min(1).max(authLimits.rotationSeconds).nullish(),
});

type Settings = z.output<typeof settings> & { readonly emergency?: boolean };

/** Creates the tenant's first key if there is none. Every instance of a service can safely send it at start-up. */
const ensure = command.upsert({
  input: settings,
  prepare: ({ algorithm = "RS256" }, { state, seal }: PrepareContext<KeyManagerState>) =>
    state ? undefined : generateKey(algorithm, seal),
  decide(keys: KeyManagerState | undefined, input, { prepared, now }) {
    if (keys !== undefined) {
      return accept(...(prepared ? [Discarded(withdrawn(prepared))] : [])).returning(kidOf(keys.active));
    }
    return prepared ? activate(keys, prepared, input, now) : keyChanged;
  },
});

const rotate = command.upsert({
  input: settings.extend({ emergency: z.boolean().default(false) }),
  prepare: ({ algorithm }, { state, seal }: PrepareContext<KeyManagerState>) =>
    generateKey(algorithm ?? state?.active.publicKey.alg ?? "RS256", seal),
  decide(keys: KeyManagerState | undefined, input, { prepared, now }) {
    if (!input.emergency && (keys?.overlapping.length ?? 0) >= authLimits.overlappingKeys) {
      const problem = `${authLimits.overlappingKeys} keys overlap already; wait for one to retire`;
      return refuse("too_many_rotations", problem, Discarded(withdrawn(prepared)));
    }
    return activate(keys, prepared, input, now);
  },
});

const rotateOnSchedule = command({
  input: z.strictObject({ algorithm: jwtAlgorithm }),
  internal: true,
  prepare: ({ algorithm }, { seal }: PrepareContext<KeyManagerState>) => generateKey(algorithm, seal),
  decide: (keys: KeyManagerState, _, { prepared, now }) => activate(keys, prepared, {}, now),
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
    try {
      const signature = await signJwt(state.active, type, { ...claims, iat, exp }, unseal);
      return { kind: "signed", ...signature, expiresAt: exp * 1000 } as const;
    } catch (error) {
      if (!hasCode(error, "key_missing")) throw error;
      return { kind: "keyMissing", kid: state.active.publicKey.kid } as const;
    }
  },
  decide(keys: KeyManagerState | undefined, { claims, ttlSeconds = 0 }, { prepared }) {
    if (keys === undefined) return refuse("not_found", "this tenant has no signing key; send ensure first");
    if (ttlSeconds > keys.overlapSeconds) {
      const problem = `ttlSeconds: over the overlap of ${keys.overlapSeconds}, so the token could outlive its key`;
      return refuse("ttl_too_long", problem);
    }
    if (prepared?.kid !== keys.active.publicKey.kid) return keyChanged;
    if (prepared.kind === "keyMissing")
      return refuse("key_missing", "the keyring lacks the active key; rotate it");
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
  lifecycle,
  create: {
    Created: ({ publicKey, privateKey, ...schedule }, { time }) => ({
      ...schedule,
      active: { publicKey, privateKey, createdAt: time },
      overlapping: [],
    }),
  },
  evolve: {
    Rotated: (keys: KeyManagerState, { publicKey, privateKey, overlapEndsAt, ...schedule }, { time }) => ({
      ...schedule,
      active: { publicKey, privateKey, createdAt: time },
      overlapping: [{ ...keys.active, retiresAt: overlapEndsAt }, ...keys.overlapping],
    }),
    Retired: withoutKey,
    Revoked: withoutKey,
  },
  timer(keys) {
    const retiresAt = Math.min(...keys.overlapping.map((key) => key.retiresAt));
    const at = rotatesAt(keys) ?? Infinity;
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

/** Returns the keys in the JWKS, the active one first. It checks the time itself, and does not wait for `Retired`. */
export function publishedAt({ active, overlapping }: KeyManagerState, now: number): StoredKey[] {
  return [active, ...overlapping.filter(({ retiresAt }) => now < retiresAt)];
}

function activate(
  keys: KeyManagerState | undefined,
  key: KeyPair,
  input: Settings,
  now: number,
): Decision<{ kid: string }> {
  const before = keys ?? defaultSchedule;
  const { overlapSeconds = before.overlapSeconds, rotateEverySeconds = before.rotateEverySeconds } = input;
  if (overlapSeconds > (rotateEverySeconds ?? Infinity)) {
    const problem = `an overlap of ${overlapSeconds} seconds is longer than the rotation period of ${rotateEverySeconds}`;
    return refuse("invalid_schedule", problem, Discarded(withdrawn(key)));
  }
  const generated = { ...key, overlapSeconds, rotateEverySeconds };
  if (keys === undefined) return accept(Created(generated)).returning(kidOf(key));
  const revoked: Event[] = input.emergency
    ? [keys.active, ...keys.overlapping].map((old) => Revoked(withdrawn(old)))
    : [];
  const overlapEndsAt = input.emergency ? now : now + overlapSeconds * 1000;
  return accept(Rotated({ ...generated, overlapEndsAt }), ...revoked).returning(kidOf(key));
}

function withoutKey(keys: KeyManagerState, { kid }: { kid: string }): KeyManagerState {
  return { ...keys, overlapping: keys.overlapping.filter(({ publicKey }) => publicKey.kid !== kid) };
}

function rotatesAt({ active, rotateEverySeconds }: KeyManagerState): number | undefined {
  return rotateEverySeconds === null ? undefined : active.createdAt + rotateEverySeconds * 1000;
}

function kidOf({ publicKey }: { publicKey: PublicJwk }): { kid: string } {
  return { kid: publicKey.kid };
}

function withdrawn(key: KeyPair): { kid: string; privateKey: Sealed } {
  return { ...kidOf(key), privateKey: key.privateKey };
}
