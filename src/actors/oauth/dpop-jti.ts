import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import type { Rows } from "../../engine/model/rows.js";
import { dpopJtiEvents } from "../../events/oauth/dpop-jti.js";
import { actorKey, skewSeconds } from "../shared/fields.js";
import { clientBased } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";

const { Recorded } = dpopJtiEvents;

/** Each row holds the time when a proof was first seen. */
type SeenProofs = Rows<number>;

const lifecycle = createMachine({
  initial: "watching",
  states: { watching: { on: { Recorded: "watching" } } },
});

const proof = z.strictObject({ clientId: actorKey, jti: actorKey });

const record = command({
  input: proof.extend({ ttlSeconds: z.int().positive() }),
  shardBy: ({ clientId, jti }) => [clientId, jti],
  decide(seen: SeenProofs, { clientId, jti, ttlSeconds }, { now }) {
    if (seen.get(rowKey(clientId, jti)) !== undefined) return refuse("replay", "this jti has been used");
    const expiresAt = now + Math.min(ttlSeconds + skewSeconds, authLimits.jtiSeconds) * 1000;
    return accept(Recorded({ clientId, jti, expiresAt })).returning({ expiresAt });
  },
});

const get = query({
  input: proof,
  shardBy: ({ clientId, jti }) => [clientId, jti],
  read(seen: SeenProofs, { clientId, jti }) {
    const seenAt = seen.get(rowKey(clientId, jti));
    return seenAt === undefined ? refuse("not_found", "this jti has not been seen") : { seenAt };
  },
});

/** Records the DPoP proofs that have been used (RFC 9449, section 11.1), so that none is accepted twice. */
export const dpopJti = defineActor({
  events: dpopJtiEvents,
  group: clientBased,
  per: "shard",
  idType: "dpp",
  onClockReset: () => "restore",
  lifecycle,
  evolve: {
    Recorded: (seen, { clientId, jti, expiresAt }, { time }) =>
      seen.set(rowKey(clientId, jti), time, expiresAt),
  },
  commands: { record, get },
});

/** Encodes the pair as JSON, because either part could contain any separator. */
function rowKey(clientId: string, jti: string): string {
  return JSON.stringify([clientId, jti]);
}
