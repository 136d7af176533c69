import { forgottenAt, type SessionTokenState } from "../../actors/api-keys/session-token.js";
import { BTree } from "../../engine/base/btree.js";
import type { StateKey } from "../../engine/model/mirror.js";
import { ByTenant } from "../shared/by-tenant.js";
import { sweptPerEvent } from "../shared/ttl-map.js";

export interface HeldToken extends StateKey, Omit<SessionTokenState, "status"> {
  status: SessionTokenState["status"];
}

/** Session tokens by verifier, until they are forgotten. */
export class TokenTable {
  /** A list, since whoever holds a token can mint it again: in another tenant, or once it is forgotten. */
  private readonly byVerifier = new Map<string, readonly HeldToken[]>();
  private readonly byId = new ByTenant<HeldToken>();
  private readonly bySecondForgotten = new BTree<number, HeldToken[]>();

  get size(): number {
    return this.byVerifier.size;
  }

  /** The first that was minted, of those that are not yet forgotten. */
  find(verifier: string, now: number): HeldToken | undefined {
    return this.byVerifier.get(verifier)?.find((token) => now < forgottenAt(token));
  }

  add({ tenant, key }: StateKey, state: SessionTokenState): void {
    const token = { ...state, tenant, key };
    const namesakes = this.byVerifier.get(token.verifier);
    this.byVerifier.set(token.verifier, namesakes ? [...namesakes, token].sort(byPrecedence) : [token]);
    this.byId.set(token, token);
    const second = Math.ceil(forgottenAt(token) / 1000);
    const due = this.bySecondForgotten.get(second);
    if (due === undefined) this.bySecondForgotten.set(second, [token]);
    else due.push(token);
  }

  revoke({ tenant, key }: StateKey): void {
    const token = this.byId.get(tenant, key);
    if (token !== undefined) token.status = "revoked";
  }

  sweep(time: number): void {
    for (let swept = 0; swept < sweptPerEvent; swept++) {
      const second = this.bySecondForgotten.minKey();
      if (second === undefined || second * 1000 > time) return;
      const token = this.bySecondForgotten.get(second)?.pop();
      if (token === undefined) this.bySecondForgotten.delete(second);
      else this.forget(token);
    }
  }

  private forget(token: HeldToken): void {
    const namesakes = this.byVerifier.get(token.verifier)?.filter((other) => other !== token) ?? [];
    if (namesakes.length === 0) this.byVerifier.delete(token.verifier);
    else this.byVerifier.set(token.verifier, namesakes);
    if (this.byId.get(token.tenant, token.key) === token) this.byId.set(token, undefined);
  }
}

function byPrecedence(a: HeldToken, b: HeldToken): number {
  return a.mintedAt - b.mintedAt || (a.tenant < b.tenant ? -1 : 1);
}
