import { type KoaContextWithOIDC, Provider } from "oidc-provider";

/** A map that is scoped to the provider's current HTTP request. Outside a request it is always empty. */
export class PerRequest<Value> {
  readonly #requests = new WeakMap<KoaContextWithOIDC, Map<string, Value>>();

  get(key: string): Value | undefined {
    return this.#currentValues()?.get(key);
  }

  /** Sets the value, unless the key already has one. */
  setOnce(key: string, value: Value): void {
    if (this.get(key) === undefined) this.#currentValues()?.set(key, value);
  }

  delete(key: string): void {
    this.#currentValues()?.delete(key);
  }

  #currentValues(): Map<string, Value> | undefined {
    const { ctx } = Provider;
    if (ctx && !this.#requests.has(ctx)) this.#requests.set(ctx, new Map());
    return ctx && this.#requests.get(ctx);
  }
}

export function requestingClientId(): string | undefined {
  return Provider.ctx?.oidc?.client?.clientId;
}

/**
 * Whether the provider is destroying this session ID in order to replace it, rather than to sign the user
 * out.
 */
export function isReplacingSession(id: string): boolean {
  const session = Provider.ctx?.oidc?.session;
  return session !== undefined && "oldId" in session && session.oldId === id;
}

export function isDeletingClient(): boolean {
  return Provider.ctx?.oidc?.route === "client_delete";
}

/** Emits `grant.revoked`, as the provider does when it detects a second use itself. */
export function announceRevoked(grantId: string): void {
  const { ctx } = Provider;
  ctx?.oidc?.provider.emit("grant.revoked", ctx, grantId);
}
