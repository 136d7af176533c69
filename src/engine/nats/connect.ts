import { readFileSync } from "node:fs";
import {
  type Authenticator,
  AuthorizationError,
  credsAuthenticator,
  type NatsConnection,
  type NodeConnectionOptions,
  nkeyAuthenticator,
  usernamePasswordAuthenticator,
} from "@nats-io/transport-node";
import { LatchlogError, messageOf } from "../base/errors.js";
import { decodeText } from "../base/text.js";
import { connect } from "./closable-connection.js";

/** How to reach NATS and log in. */
export interface NatsOptions {
  /** One or more URLs, as an array or separated by commas. A `tls://` URL makes TLS mandatory. */
  readonly servers?: string | readonly string[] | undefined;
  readonly user?: string | undefined;
  readonly password?: string | undefined;
  /** A file with an nkey's seed. */
  readonly nkeyFile?: string | undefined;
  /** A NATS credentials file: a user JWT and its seed. */
  readonly credsFile?: string | undefined;
  /** PEM files: the certificate authority, and the client's certificate and key. Setting any makes TLS mandatory. */
  readonly tlsCaFile?: string | undefined;
  readonly tlsCertFile?: string | undefined;
  readonly tlsKeyFile?: string | undefined;
  /** Reconnects only to `servers`, and ignores the addresses that a cluster announces. Use it behind a proxy. */
  readonly ignoreClusterUpdates?: boolean | undefined;
}

/** Opens a NATS connection. The first attempt can fail, but an open connection keeps reconnecting for ever. */
export async function connectNats(
  options: NatsOptions,
  identity: { name: string; inboxPrefix?: string },
): Promise<NatsConnection> {
  const urls = parseServers(options.servers);
  const servers = urls.map((url) => url.host);
  const [ca, cert, key] = [options.tlsCaFile, options.tlsCertFile, options.tlsKeyFile].map(readText);
  const wantsTls = ca || cert || key || urls.some((url) => url.protocol === "tls:");
  const authenticator = authenticatorFor(options, urls[0]);
  try {
    return await connectOrFail(servers.length, {
      ...identity,
      servers,
      authenticator,
      tls: wantsTls ? { ca, cert, key } : undefined,
      ignoreClusterUpdates: options.ignoreClusterUpdates,
      timeout: 5000,
      // By default, the NATS library gives up after ten reconnects and takes minutes to notice a dead connection.
      maxReconnectAttempts: -1,
      ignoreAuthErrorAbort: true,
      pingInterval: 3000,
      maxPingOut: 3,
      noAsyncTraces: true,
    });
  } catch (cause) {
    const where = servers.join(", ");
    if (cause instanceof AuthorizationError) {
      throw new LatchlogError("unauthenticated", `NATS at ${where} refused the login; check the credentials`);
    }
    const problem = `cannot connect to NATS at ${where} (${messageOf(cause) || "no answer"}); is it running?`;
    throw new LatchlogError("unavailable", problem, { cause });
  }
}

/**
 * Makes the first connection, with a limited number of attempts. A server announces the rest of its cluster before
 * it refuses a login, so the NATS library would try one server after another for ever. After `attempts` failures,
 * this connects once more with the announcements ignored, so that the library throws the real cause.
 */
async function connectOrFail(attempts: number, options: NodeConnectionOptions): Promise<NatsConnection> {
  let attemptsLeft = attempts;
  let poolSize = attempts;
  const reconnectDelayHandler = reconnectDelay(() => poolSize);
  try {
    const nats = await connect({
      ...options,
      reconnectDelayHandler,
      reconnectToServer(pool) {
        poolSize = Math.max(poolSize, pool.length);
        if (--attemptsLeft < 0) throw new Error("no server let this client in");
        return null;
      },
    });
    attemptsLeft = Number.POSITIVE_INFINITY;
    return nats;
  } catch (error) {
    if (attemptsLeft >= 0) throw error;
    return connect({ ...options, reconnectDelayHandler, ignoreClusterUpdates: true });
  }
}

/**
 * Returns the handler that gives the delay between two attempts to reconnect to one server.
 *
 * The NATS library measures this delay on the wall clock. If that clock is set back, the library would wait until
 * the clock had caught up. In that case the handler lets each server be tried once without delay, which refreshes
 * the library's timestamp for that server.
 */
function reconnectDelay(poolSize: () => number): () => number {
  let [lastCalledAt, immediateAttempts] = [0, 0];
  return () => {
    const now = Date.now();
    if (now < lastCalledAt) immediateAttempts = poolSize();
    lastCalledAt = now;
    return immediateAttempts-- > 0 ? Number.NEGATIVE_INFINITY : 200 + Math.random() * 100;
  };
}

function parseServers(servers: NatsOptions["servers"] = []): URL[] {
  const listed = [servers].flat().flatMap((text) => text.split(/[\s,]+/).filter(Boolean));
  if (listed.length === 0) throw new LatchlogError("invalid_option", "servers: give at least one NATS URL");
  return listed.map((text, index) => {
    const withScheme = text.includes("://") ? text : `nats://${text}`;
    const url = URL.canParse(withScheme) ? new URL(withScheme) : undefined;
    if (url?.host && ["nats:", "tls:"].includes(url.protocol)) return url;
    // The message omits the URL, because the URL may contain a password.
    throw new LatchlogError("invalid_option", `servers: entry ${index + 1} is not like nats://host:4222`);
  });
}

function authenticatorFor(options: NatsOptions, url: URL | undefined): Authenticator | undefined {
  const creds = readText(options.credsFile);
  if (creds !== undefined)
    return validated(credsAuthenticator(Buffer.from(creds)), options.credsFile, "JWT and seed");
  const nkey = readText(options.nkeyFile);
  if (nkey !== undefined) {
    const seed = /\bSU[A-Z2-7]{56}\b/.exec(nkey)?.[0] ?? "none";
    return validated(nkeyAuthenticator(Buffer.from(seed)), options.nkeyFile, "user's nkey seed");
  }
  if (url?.password) {
    return usernamePasswordAuthenticator(decodeURIComponent(url.username), decodeURIComponent(url.password));
  }
  if (!options.password) return undefined;
  if (options.user) return usernamePasswordAuthenticator(options.user, options.password);
  throw new LatchlogError("invalid_option", "there is a NATS password, but no user to go with it");
}

/** Tests the credentials now. Otherwise a damaged credentials file would be reported as an unreachable server. */
function validated(authenticator: Authenticator, path: string | undefined, content: string): Authenticator {
  try {
    authenticator("nonce");
    return authenticator;
  } catch {
    throw new LatchlogError("invalid_option", `${path} holds no valid ${content}`);
  }
}

function readText(path: string | undefined): string | undefined {
  if (!path) return undefined;
  try {
    return `${decodeText(readFileSync(path), path).replaceAll("\r\n", "\n")}\n`;
  } catch (cause) {
    throw new LatchlogError("invalid_option", `cannot read ${path}: ${messageOf(cause)}`, { cause });
  }
}
