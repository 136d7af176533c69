import { type SessionState, session } from "../../actors/sessions/session.js";
import { type SignOutState, signOut } from "../../actors/sessions/sign-out.js";
import { authLimits } from "../../actors/shared/limits.js";
import { type PublicView, publicView, secondsAfter } from "../../actors/shared/one-time.js";
import { parseToken, proves } from "../../actors/shared/proof.js";
import { defineProjection, mirror, type StateKey } from "../../engine/model/projection.js";
import { freshTenant, type InTenant } from "../shared/by-tenant.js";
import { TtlMap, tenantKey } from "../shared/ttl-map.js";
import { type Invalid, invalid, verifyAfterCatchUp } from "../shared/verdict.js";

/** The result of verifying a session's token: the session, or the reason that it is not valid. */
export type SessionVerdict = { readonly valid: true; readonly session: PublicView<SessionState> } | Invalid;

/** The read model of `sessionIndex`: sessions by shard, and each user's latest sign-out. */
class SessionTable {
  /**
   * Each shard is swept by the time of its own events. Logs are read in any order, so sweeping by another
   * shard's time could remove a session before the event that extends it arrives.
   */
  private readonly shards = new Map<string, TtlMap<SessionState>>();
  /**
   * When each user last signed out. It invalidates their sessions at once, while the hosts are still ending
   * them one by one.
   */
  readonly signedOut = new TtlMap<number>();

  get({ tenant, key }: StateKey, now: number): SessionState | undefined {
    return this.shards.get(shardOf(tenant, key))?.get(key, now);
  }

  shardFor({ tenant, key }: StateKey): TtlMap<SessionState> {
    const name = shardOf(tenant, key);
    const shard = this.shards.get(name) ?? new TtlMap<SessionState>();
    this.shards.set(name, shard);
    return shard;
  }

  signOut(
    tenant: string,
    { userId, sessions }: Pick<SignOutState, "userId" | "sessions">,
    time: number,
  ): void {
    const user = tenantKey(tenant, userId);
    this.signedOut.sweep(time);
    if (sessions && time > (this.signedOut.get(user, time) ?? 0)) {
      this.signedOut.set(user, time, secondsAfter(time, authLimits.sessionSeconds));
    }
  }
}

/** A projection that verifies users' sessions in memory. */
export const sessionIndex = defineProjection({
  name: "sessionIndex",
  initial: () => new SessionTable(),
  folds: (fold) => [
    mirror(session, {
      get(sessions: SessionTable, at) {
        sessions.shardFor(at).sweep(at.time);
        return sessions.get(at, at.time);
      },
      set: (sessions, at, state) => state && sessions.shardFor(at).set(at.key, state, state.expiresAt),
    }),
    fold(signOut, {
      on: { Requested: (sessions, request, { tenant, time }) => sessions.signOut(tenant, request, time) },
      seed: (sessions, request, { tenant }) => sessions.signOut(tenant, request, request.requestedAt),
    }),
  ],
  reads(sessions, freshness) {
    /**
     * Verifies a session's token. It accepts any value from a request. An expired session is `unknown`, and
     * an ended one is `revoked`.
     */
    function verify(token: unknown, where?: InTenant): SessionVerdict {
      if (!freshness.isFresh()) return invalid.stale;
      const tenant = freshTenant(freshness, where);
      const now = freshness.now();
      const presented = parseToken(token);
      const found = presented && sessions.get({ tenant, key: presented.id }, now);
      if (!presented || !found || !proves(presented.proof, found)) return invalid.unknown;
      const signedOutAt = sessions.signedOut.get(tenantKey(tenant, found.userId), now) ?? 0;
      if (found.status === "ended" || found.createdAt <= signedOutAt) return invalid.revoked;
      return {
        valid: true,
        session: publicView(presented.id, { ...found, data: structuredClone(found.data) }),
      };
    }

    /**
     * Like `verify`, but catches up with the log before answering `unknown`. It therefore finds a session
     * that another process has just created.
     */
    async function verifyFresh(token: unknown, where?: InTenant): Promise<SessionVerdict> {
      return parseToken(token)
        ? verifyAfterCatchUp(freshness, () => verify(token, where))
        : verify(token, where);
    }

    return { verify, verifyFresh };
  },
});

/** A session's ID is self-routing: the part before its last colon names its shard. */
function shardOf(tenant: string, id: string): string {
  return tenantKey(tenant, id.slice(0, id.lastIndexOf(":")));
}
