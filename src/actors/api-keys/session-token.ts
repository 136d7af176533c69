import { hash } from "node:crypto";
import { createMachine } from "xstate";
import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept } from "../../engine/model/decision.js";
import { index } from "../../engine/model/rows.js";
import { sessionTokenEvents } from "../../events/api-keys/session-token.js";
import { labels, noInput } from "../shared/fields.js";
import { tokens } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { lifetime, publicView, secondsAfter } from "../shared/one-time.js";
import { verifierOf } from "../shared/proof.js";

const { Minted, Revoked } = sessionTokenEvents;

/** A session token is this, and then random characters. The client makes it. */
export const sessionTokenPrefix = "tk_";

/** For this long after its end a token is still known, and is refused as expired rather than unknown. */
const retainAfterExpiryMs = 5 * 60_000;

export interface SessionTokenState {
  readonly status: "active" | "revoked";
  /** The SHA-256 of the proof, which is the SHA-256 of the token. Both are in hex. */
  readonly verifier: string;
  /** The hash of the API key that it was minted from. */
  readonly parentHash: string;
  /** With none, the token has its parent's. */
  readonly scopes?: readonly string[];
  readonly mintedAt: number;
  readonly expiresAt: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Minted: "active" } },
    active: { on: { Revoked: "revoked" } },
    revoked: { type: "final" },
  },
});

/**
 * Neither input can be read from the log. Were the parent named by ID or hash, any minter could take
 * on any key's scopes; were the stored hash the input, another tenant could register it too.
 *
 * The parent lives in another group, so it is judged where the token is verified, each time.
 */
const mint = command.create({
  input: z.strictObject({
    parentSecret: z.string().min(1).max(authLimits.secretChars),
    proof: sha256Hex,
    scopes: labels.optional(),
    ttlSeconds: lifetime(600, authLimits.sessionTokenSeconds),
  }),
  directOnly: true,
  decide({ parentSecret, proof, scopes, ttlSeconds }, { key: id, now }) {
    const expiresAt = secondsAfter(now, ttlSeconds);
    const token = { verifier: verifierOf(proof), parentHash: hash("sha256", parentSecret) };
    return accept(Minted({ ...token, scopes, expiresAt })).returning({ id, expiresAt });
  },
});

const revoke = command({
  input: noInput,
  decide: (token: SessionTokenState) => (token.status === "revoked" ? accept() : accept(Revoked({}))),
});

const get = query({
  input: noInput,
  read: ({ parentHash: _hash, ...token }: SessionTokenState, _, { key }) => publicView(key, token),
});

export function forgottenAt({ expiresAt }: Pick<SessionTokenState, "expiresAt">): number {
  return expiresAt + retainAfterExpiryMs;
}

/** A short-lived stand-in for an API key, to give to a browser or a job. */
export const sessionToken = defineActor({
  events: sessionTokenEvents,
  group: tokens,
  per: "key",
  lifecycle,
  create: { Minted: (token, { time }) => ({ ...token, mintedAt: time }) },
  expiresAt: (token: SessionTokenState) => forgottenAt(token),
  indexes: { proof: index((token: SessionTokenState) => token.verifier, { unique: true }) },
  commands: { mint, revoke, get },
});
