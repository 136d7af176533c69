import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { type IssuerKey, issuerKey, jwksCacheEvents } from "../../events/signing/jwks-cache.js";
import { signingLimits } from "../../signing/limits.js";
import { scratch } from "../shared/groups.js";

const { Fetched } = jwksCacheEvents;

export interface JwksCacheState {
  readonly status: "cached";
  readonly keys: readonly IssuerKey[];
  readonly expiresAt: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Fetched: "cached" } },
    cached: { on: { Fetched: "cached" } },
  },
});

const put = command.upsert({
  input: z.strictObject({ keys: z.array(issuerKey).max(signingLimits.issuerKeys) }),
  decide(_: JwksCacheState | undefined, { keys }, { caller, key: issuer }) {
    // Only the host may write here. Any caller who could add a key could forge the issuer's tokens.
    if (caller !== "_actor-signingKey") return refuse("forbidden", "only a host caches what it has fetched");
    return accept(Fetched({ keys })).audited({ issuer });
  },
});

function cached({ keys }: { keys: IssuerKey[] }, time: number): Omit<JwksCacheState, "status"> {
  return { keys, expiresAt: time + signingLimits.issuerKeysMs };
}

/** A cache of an OIDC issuer's public keys, so that all hosts can use what one has fetched. The key is the issuer. */
export const jwksCache = defineActor({
  events: jwksCacheEvents,
  group: scratch,
  per: "key",
  lifecycle,
  create: { Fetched: (fetched, { time }) => cached(fetched, time) },
  evolve: { Fetched: (_: JwksCacheState, fetched, { time }) => cached(fetched, time) },
  expiresAt: (cache) => cache.expiresAt,
  commands: { put },
});
