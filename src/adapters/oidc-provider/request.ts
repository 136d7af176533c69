import { type KoaContextWithOIDC, Provider } from "oidc-provider";

/** Something that each request to the provider remembers of its own. Outside a request it holds nothing. */
export class PerRequest<Value> {
  readonly #requests = new WeakMap<KoaContextWithOIDC, Map<string, Value>>();

  get(key: string): Value | undefined {
    return this.#currentValues()?.get(key);
  }

  /** The first value stands. */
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

/** The provider destroys a session's ID both to sign its user out and to give it a new one. */
export function isReplacingSession(id: string): boolean {
  const session = Provider.ctx?.oidc?.session;
  return session !== undefined && "oldId" in session && session.oldId === id;
}

export function isDeletingClient(): boolean {
  return Provider.ctx?.oidc?.route === "client_delete";
}

/** Tells the provider's listeners, as it does itself when it sees a second use. */
export function announceRevoked(grantId: string): void {
  const { ctx } = Provider;
  ctx?.oidc?.provider.emit("grant.revoked", ctx, grantId);
}
