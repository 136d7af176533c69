import { createHmac } from "node:crypto";
import type { Request } from "express";
import expressSession, { type Session, type SessionData, type Store } from "express-session";
import { z } from "zod";
import { isWorthTouching, type SessionLifetime, webSession } from "../actors/sessions/web-session.js";
import { authLimits } from "../actors/shared/limits.js";
import type { Latch } from "../client/latch.js";
import { ignoreRefusal } from "../client/shared/tokens.js";
import { decrypt, encrypt } from "../engine/base/cipher.js";
import { LatchlogError } from "../engine/base/errors.js";
import { parseOrThrow } from "../engine/base/schemas.js";
import type { CallOptions, Calls } from "../engine/client/calls.js";
import { callOptionsOf, callSettings } from "./call-options.js";

const settings = callSettings.extend({
  /** How long an idle session lasts if its cookie has no `maxAge`. Default: a day. */
  ttlSeconds: z.int().min(1).max(authLimits.webSessionSeconds).default(86_400),
});

export type SessionStoreOptions = z.input<typeof settings>;

/**
 * Creates a store for `express-session`. A session's ID is hashed, and its content is encrypted, before
 * either leaves this process.
 */
export function sessionStore(latch: Latch, options: SessionStoreOptions = {}): Store {
  return new SessionStore(latch, parseOrThrow(settings, options, "", "invalid_option"));
}

/** What the host had stored when a session object was last read or written. */
interface KnownState {
  readonly id: string;
  readonly json: string | undefined;
  readonly lifetime: SessionLifetime;
  readonly at: number;
}

type Callback<Result = void> = (error: unknown, result?: Result) => void;

/**
 * The encryption key is derived from the ID alone, so the ID must be long. A UUID has 36 characters, and the
 * library's own IDs have 32.
 */
const minIdChars = 20;

class SessionStore extends expressSession.Store {
  readonly #latch: Latch;
  readonly #callOptions: CallOptions;
  readonly #idleMs: number;
  readonly #known = new WeakMap<SessionData, KnownState>();

  constructor(latch: Latch, { ttlSeconds, ...calls }: z.output<typeof settings>) {
    super();
    this.#latch = latch;
    this.#callOptions = callOptionsOf(calls);
    this.#idleMs = ttlSeconds * 1000;
  }

  get(id: string, done: Callback<SessionData | null>): void {
    callBack(this.#read(id), done);
  }

  set(id: string, session: SessionData, done?: Callback): void {
    callBack(this.#save(id, session), done);
  }

  override touch(id: string, session: SessionData, done?: Callback): void {
    callBack(this.#touch(id, session), done);
  }

  destroy(id: string, done?: Callback): void {
    callBack(this.#end(id), done);
  }

  /**
   * The library copies the result of `get` into a new object, and later saves the copy. Carry the known state
   * over to it.
   */
  override createSession(request: Request, stored: SessionData): Session & SessionData {
    const session = super.createSession(request, stored);
    const known = this.#known.get(stored);
    if (known) this.#known.set(session, known);
    return session;
  }

  async #read(id: string): Promise<SessionData | null> {
    const stored = await ignoreRefusal("not_found", this.#callsTo(id).get({}, this.#callOptions));
    const json = stored && decrypt(derive("content", id), stored.content, webSession.name)?.toString();
    if (stored === undefined || json === undefined) return null;
    const { ttlMs, maxAgeMs } = stored;
    const at = Date.now();
    const session: SessionData = JSON.parse(json);
    Object.assign(session.cookie, {
      originalMaxAge: maxAgeMs ?? null,
      expires: maxAgeMs === undefined ? null : new Date(at + ttlMs).toISOString(),
    });
    this.#known.set(session, { id, json, lifetime: { ttlMs, maxAgeMs }, at });
    return session;
  }

  async #save(id: string, session: SessionData): Promise<void> {
    const [json, lifetime, known] = [
      jsonOf(session),
      this.#lifetimeOf(session),
      this.#knownStateOf(id, session),
    ];
    if (lifetime === undefined) return this.#end(id);
    // With `resave`, the library saves on every request. Only touch a session whose content is unchanged.
    if (json === known?.json) return this.#touch(id, session);
    const content = seal(id, json);
    // The stored content is unknown until the reply arrives, and stays unknown if the call fails.
    if (known) this.#known.set(session, { ...known, json: undefined });
    const saving = this.#callsTo(id).save(
      { ...lifetime, content, ifPresent: known !== undefined },
      this.#callOptions,
    );
    // Ignore a save that lost a race with a logout. The result is the same as if the logout had come just
    // after it.
    await ignoreRefusal("not_found", saving);
    this.#known.set(session, { id, json, lifetime, at: Date.now() });
  }

  async #touch(id: string, session: SessionData): Promise<void> {
    const [lifetime, known] = [this.#lifetimeOf(session), this.#knownStateOf(id, session)];
    if (lifetime === undefined) return this.#end(id);
    const stored = known && { ...known.lifetime, ttlMs: known.lifetime.ttlMs - (Date.now() - known.at) };
    if (stored && !isWorthTouching(stored, lifetime)) return;
    await ignoreRefusal(
      "not_found",
      ignoreRefusal("too_soon", this.#callsTo(id).touch(lifetime, this.#callOptions)),
    );
  }

  async #end(id: string): Promise<void> {
    // `too_many_keys` is returned only if the session does not exist, so there is nothing to end.
    await ignoreRefusal("too_many_keys", this.#callsTo(id).end({}, this.#callOptions));
  }

  #callsTo(id: string): Calls<typeof webSession> {
    return this.#latch.actor(webSession, derive("key", id).toString("base64url"));
  }

  #knownStateOf(id: string, session: SessionData): KnownState | undefined {
    const known = this.#known.get(session);
    return known?.id === id ? known : undefined;
  }

  /** Returns the session's remaining lifetime, or undefined if its cookie has expired. */
  #lifetimeOf({ cookie }: SessionData): SessionLifetime | undefined {
    if (!cookie?.expires) return { ttlMs: this.#idleMs };
    const ttlMs = new Date(cookie.expires).getTime() - Date.now();
    const bounded = (ms: number): number => Math.min(Math.ceil(ms), authLimits.webSessionSeconds * 1000);
    return ttlMs > 0
      ? { ttlMs: bounded(ttlMs), maxAgeMs: bounded(cookie.originalMaxAge || ttlMs) }
      : undefined;
  }
}

function derive(purpose: "key" | "content", id: string): Buffer {
  return createHmac("sha256", `latchlog webSession ${purpose}`).update(id).digest();
}

/**
 * Serialises a session without its cookie's times, so that a touch can change them without rewriting the
 * content.
 */
function jsonOf(session: SessionData): string {
  const { expires: _, originalMaxAge: __, ...cookie } = JSON.parse(JSON.stringify(session.cookie ?? {}));
  return JSON.stringify({ ...session, cookie });
}

function seal(id: string, json: string): string {
  if (id.length < minIdChars) {
    const problem = `a session's ID needs at least ${minIdChars} random characters, and this has ${id.length}`;
    throw new LatchlogError("invalid_option", `genid: ${problem}`);
  }
  const plain = Buffer.from(json);
  if (plain.length > authLimits.webSessionBytes) {
    const problem = `the session takes ${plain.length} bytes of JSON; the limit is ${authLimits.webSessionBytes}`;
    throw new LatchlogError("too_large", problem);
  }
  return encrypt(derive("content", id), plain, webSession.name);
}

/**
 * Passes a promise's outcome to a callback. It calls back outside the promise chain, so that an exception in
 * the callback is not mistaken for a failure of the store.
 */
function callBack<Result>(work: Promise<Result>, done: Callback<Result> | undefined): void {
  work.then(
    (result) => done && process.nextTick(done, null, result),
    (error: unknown) => done && process.nextTick(done, error),
  );
}
