import { hash } from "node:crypto";
import { createMachine } from "xstate";
import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { withFields } from "../../engine/base/with-fields.js";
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

/** The client generates a session token by appending random characters to this prefix. */
export const sessionTokenPrefix = "tk_";

/** An expired token is kept for this long, so that it is refused as expired and not as unknown. */
const retainAfterExpiryMs = 5 * 60_000;

export interface SessionTokenState {
  readonly status: "active" | "revoked";
  /** The SHA-256 of the proof. The proof is the SHA-256 of the token. Both are in hex. */
  readonly verifier: string;
  /** The hash of the API key that the token was minted from. */
  readonly parentHash: string;
  /** If absent, the token has its parent key's scopes. */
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
 * Creates a token. It takes the parent key's secret and the token's proof, because neither can be read from the
 * log. If it took the parent's ID or hash, any caller who may mint could gain any key's scopes. If it took the
 * stored verifier, another tenant could register the same token.
 *
 * The parent key is in another group, so it is not checked here. It is checked each time the token is verified.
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
    return accept(Minted(withFields(token, { scopes, expiresAt }))).returning({ id, expiresAt });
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

/** Returns when an expired token's state is dropped. */
export function retainedUntil({ expiresAt }: Pick<SessionTokenState, "expiresAt">): number {
  return expiresAt + retainAfterExpiryMs;
}

/** A short-lived substitute for an API key, which can be given to a browser or a job. */
export const sessionToken = defineActor({
  events: sessionTokenEvents,
  group: tokens,
  per: "key",
  lifecycle,
  create: { Minted: (token, { time }) => withFields(token, { mintedAt: time }) },
  expiresAt: (token: SessionTokenState) => retainedUntil(token),
  indexes: { proof: index((token: SessionTokenState) => token.verifier, { unique: true }) },
  commands: { mint, revoke, get },
});
