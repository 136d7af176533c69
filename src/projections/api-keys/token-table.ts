import { retainedUntil, type SessionTokenState } from "../../actors/api-keys/session-token.js";
import { BTree } from "../../engine/base/btree.js";
import { withFields } from "../../engine/base/with-fields.js";
import type { StateKey } from "../../engine/model/projection.js";
import { ByTenant } from "../shared/by-tenant.js";
import { maxSweptPerEvent } from "../shared/ttl-map.js";

export interface TokenEntry extends StateKey, Omit<SessionTokenState, "status"> {
  status: SessionTokenState["status"];
}

/**
 * Session tokens, indexed by verifier. A token is kept until its `retainedUntil` time, shortly after it
 * expires.
 */
export class TokenTable {
  /**
   * Several tokens can share a verifier, because a token's holder can mint the same secret again: in another
   * tenant, or after the first token is forgotten.
   */
  private readonly byVerifier = new Map<string, readonly TokenEntry[]>();
  private readonly byId = new ByTenant<TokenEntry>();
  private readonly byRemovalSecond = new BTree<number, TokenEntry[]>();

  get size(): number {
    return this.byVerifier.size;
  }

  /** Returns the earliest token with this verifier that is not yet forgotten. */
  find(verifier: string, now: number): TokenEntry | undefined {
    return this.byVerifier.get(verifier)?.find((token) => now < retainedUntil(token));
  }

  add({ tenant, key }: StateKey, state: SessionTokenState): void {
    const token = withFields(state, { tenant, key });
    const sameVerifier = this.byVerifier.get(token.verifier);
    this.byVerifier.set(token.verifier, sameVerifier ? [...sameVerifier, token].sort(byPrecedence) : [token]);
    this.byId.set(token, token);
    const second = Math.ceil(retainedUntil(token) / 1000);
    const due = this.byRemovalSecond.get(second);
    if (due === undefined) this.byRemovalSecond.set(second, [token]);
    else due.push(token);
  }

  revoke({ tenant, key }: StateKey): void {
    const token = this.byId.get(tenant, key);
    if (token !== undefined) token.status = "revoked";
  }

  /** Removes a bounded number of the tokens that were forgotten by `time`. */
  sweep(time: number): void {
    for (let swept = 0; swept < maxSweptPerEvent; swept++) {
      const second = this.byRemovalSecond.minKey();
      if (second === undefined || second * 1000 > time) return;
      const token = this.byRemovalSecond.get(second)?.pop();
      if (token === undefined) this.byRemovalSecond.delete(second);
      else this.remove(token);
    }
  }

  private remove(token: TokenEntry): void {
    const sameVerifier = this.byVerifier.get(token.verifier)?.filter((other) => other !== token) ?? [];
    if (sameVerifier.length === 0) this.byVerifier.delete(token.verifier);
    else this.byVerifier.set(token.verifier, sameVerifier);
    if (this.byId.get(token.tenant, token.key) === token) this.byId.set(token, undefined);
  }
}

function byPrecedence(a: TokenEntry, b: TokenEntry): number {
  return a.mintedAt - b.mintedAt || (a.tenant < b.tenant ? -1 : 1);
}
