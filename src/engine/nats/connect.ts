import { readFileSync } from "node:fs";
import {
  type Authenticator,
  AuthorizationError,
  connect,
  credsAuthenticator,
  type NatsConnection,
  type NodeConnectionOptions,
  nkeyAuthenticator,
  usernamePasswordAuthenticator,
} from "@nats-io/transport-node";
import { LatchlogError, messageOf } from "../base/errors.js";
import { decodeText } from "../base/text.js";

/** How to reach NATS and log in. */
export interface NatsOptions {
  /** One URL or several, as a list or with commas between. `tls://` insists on TLS. */
  readonly servers?: string | readonly string[] | undefined;
  readonly user?: string | undefined;
  readonly password?: string | undefined;
  /** A file with an nkey's seed. */
  readonly nkeyFile?: string | undefined;
  /** A NATS credentials file: a user JWT and its seed. */
  readonly credsFile?: string | undefined;
  /** PEM files: the authority to trust, and this side's certificate and key. Any of them insists on TLS. */
  readonly tlsCaFile?: string | undefined;
  readonly tlsCertFile?: string | undefined;
  readonly tlsKeyFile?: string | undefined;
  /** Reconnect only to `servers`, not to the addresses that a cluster announces: for use behind a proxy. */
  readonly ignoreClusterUpdates?: boolean | undefined;
}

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
      // The defaults give up after ten attempts, and take minutes to notice a dead link.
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
 * A server names its peers before it refuses a login, and the library would go from one to the next for
 * ever. So the first connection gets one round, and then another that ignores them and yields the cause.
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
 * The time between two attempts at one server. The library counts it by the wall clock, so once that is set
 * back it would wait for the clock to catch up. Each server is then tried at once, which dates it anew.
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
    // The text is not shown: it may hold a password.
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

/** Tries the file now, or a damaged one would look like a server that cannot be reached. */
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
