import "./quick-replies.js";
import { readFileSync } from "node:fs";
import { unescape as percentDecode } from "node:querystring";
import {
  type Authenticator,
  AuthorizationError,
  credsAuthenticator,
  type NatsConnection,
  type NodeConnectionOptions,
  nkeyAuthenticator,
  tokenAuthenticator,
  usernamePasswordAuthenticator,
} from "@nats-io/transport-node";
import { LatchlogError, messageOf, quote } from "../../base/errors.js";
import { decodeText } from "../../base/text.js";
import { connect } from "./closable-connection.js";
import { addressOf, transportOptions } from "./transport.js";

/** How to reach NATS and log in. */
export interface NatsOptions {
  /** One or more URLs, as an array or separated by commas. The schemes are `nats`, `tls`, `ws` and `wss`. */
  readonly servers?: string | readonly string[] | undefined;
  readonly user?: string | undefined;
  readonly password?: string | undefined;
  /** The token of a server whose `authorization` has one. */
  readonly token?: string | undefined;
  /** A file with an nkey's seed. */
  readonly nkeyFile?: string | undefined;
  /** A NATS credentials file: a user JWT and its seed. */
  readonly credsFile?: string | undefined;
  /** PEM files: the certificate authority, and the client's certificate and key. Setting any makes TLS mandatory. */
  readonly tlsCaFile?: string | undefined;
  readonly tlsCertFile?: string | undefined;
  readonly tlsKeyFile?: string | undefined;
  /** Starts TLS before the server's greeting, as a server with `handshake_first` requires. */
  readonly tlsFirst?: boolean | undefined;
  /** The JetStream domain that holds the deployment. Set it when you connect through a leaf node. */
  readonly jetstreamDomain?: string | undefined;
  /** Reconnects only to `servers`, and ignores the addresses that a cluster announces. Use it behind a proxy. */
  readonly ignoreClusterUpdates?: boolean | undefined;
}

/**
 * All that Latchlog uses of a NATS connection. JetStream's API consists of requests, so it goes through this too. The
 * simulation implements the port in memory.
 */
export type NatsPort = Pick<
  NatsConnection,
  "info" | "publish" | "request" | "subscribe" | "flush" | "status" | "isClosed" | "isDraining" | "close"
>;

/** Opens a NATS connection. The first attempt can fail, but an open connection keeps reconnecting for ever. */
export async function connectNats(
  options: NatsOptions,
  identity: { name: string; inboxPrefix?: string },
): Promise<NatsConnection> {
  const urls = parseServers(options.servers);
  const servers = urls.map(addressOf);
  const [ca, cert, key] = [options.tlsCaFile, options.tlsCertFile, options.tlsKeyFile].map(readText);
  const uses = (...schemes: string[]): boolean => urls.some((url) => schemes.includes(url.protocol));
  const handshakeFirst = options.tlsFirst === true || uses("wss:");
  const wantsTls = ca || cert || key || handshakeFirst || uses("tls:");
  const isWebSocket = uses("ws:", "wss:");
  if (isWebSocket && uses("nats:", "tls:"))
    throw new LatchlogError("invalid_option", "servers: either every URL is a WebSocket URL, or none is");
  if (wantsTls && uses("ws:"))
    throw new LatchlogError(
      "invalid_option",
      "servers: TLS is asked for, but ws:// is unencrypted; use wss://",
    );
  const authenticator = authenticatorFor(options, urls[0]);
  try {
    return await connectOrFail(servers.length, {
      ...identity,
      ...(await transportOptions(isWebSocket ? urls : [])),
      servers,
      authenticator,
      tls: wantsTls ? { ca, cert, key, handshakeFirst } : undefined,
      // A cluster announces addresses without a scheme or a path, which are not enough to open a WebSocket.
      ignoreClusterUpdates: isWebSocket || options.ignoreClusterUpdates,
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
    const reason = (cause === undefined ? "" : messageOf(cause).trim()) || "no answer";
    const problem = `cannot connect to NATS at ${where} (${reason}); ${hintFor(reason, isWebSocket, handshakeFirst)}`;
    throw new LatchlogError("unavailable", problem, { cause });
  }
}

/** Suggests the usual cause of a failure to connect. */
function hintFor(reason: string, isWebSocket: boolean, handshakeFirst: boolean): string {
  if (/certificate/i.test(reason)) return "check the certificates, and the authority in --tls-ca-file";
  if (/refused|ENOTFOUND|EAI_AGAIN|UNREACH/i.test(reason)) return "is it running?";
  if (isWebSocket) return "check the URL's scheme, port and path against the server's `websocket` settings";
  if (handshakeFirst) return "is it running, and does it have `handshake_first`?";
  return "is it running? A server with `handshake_first` needs --tls-first, and a WebSocket port needs ws:// or wss://";
}

/** Returns the JetStream domain, after checking that it is one token of a subject. */
export function domainOf({ jetstreamDomain }: NatsOptions): string | undefined {
  if (!jetstreamDomain || /^[^\s.*>\p{Cc}]{1,255}$/u.test(jetstreamDomain))
    return jetstreamDomain || undefined;
  const rule = "expected at most 255 characters, without spaces, dots, * or >";
  throw new LatchlogError(
    "invalid_option",
    `the JetStream domain ${quote(jetstreamDomain)} is invalid: ${rule}`,
  );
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

/** Refuses a list in which a piece of a password or token could be taken for an address, and be looked up or printed. */
function parseServers(servers: NatsOptions["servers"] = []): URL[] {
  const loginIn = (text = ""): string | undefined => /^(?:\w+:\/\/)?(.*)@/.exec(text)?.[1];
  const urls: URL[] = [];
  for (const list of [servers].flat()) {
    const entries = list.split(/[\s,]+/).filter(Boolean);
    for (const text of entries) {
      const hasScheme = text.includes("://");
      const url = URL.parse(hasScheme ? text : `nats://${text}`);
      // A comma or a space in a login leaves an entry that has no scheme, and begins with the rest of that login.
      const isSplit = !hasScheme && text.includes("@") && loginIn(text) !== loginIn(entries[0]);
      // A /, ? or # in a login ends the address early, so the @ comes after it.
      const isCutShort = url && `${url.pathname}${url.search}${url.hash}`.includes("@");
      if (!url?.host || !["nats:", "tls:", "ws:", "wss:"].includes(url.protocol) || isSplit || isCutShort) {
        // The message omits the URL, because the URL may contain a password.
        const problem = `servers: entry ${urls.length + 1} is not like nats://host:4222`;
        const remedy = "give each URL its scheme, and percent-encode any password or token in it";
        throw new LatchlogError("invalid_option", `${problem}; ${remedy}`);
      }
      urls.push(url);
    }
  }
  if (urls.length === 0) throw new LatchlogError("invalid_option", "servers: give at least one NATS URL");
  return urls;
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
    return usernamePasswordAuthenticator(percentDecode(url.username), percentDecode(url.password));
  }
  if (!options.password) {
    // In a NATS URL, a user without a password is a token.
    const token = options.token || percentDecode(url?.username ?? "");
    return token ? tokenAuthenticator(token) : undefined;
  }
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
