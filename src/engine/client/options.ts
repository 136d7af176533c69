import { existsSync } from "node:fs";
import { join } from "node:path";
import { readEnvFile } from "../base/env-file.js";
import { LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { callerName, checkTimeout, parseOrThrow } from "../base/schemas.js";
import type { Actor } from "../model/actor.js";
import type { NatsOptions } from "../nats/connect.js";
import { defaultNamespace } from "../nats/subject-names.js";
import { text } from "../protocol/envelope.js";
import { defaultTenant, type Lane } from "../protocol/messages.js";

export const defaultDataDir = ".latchlog";

export interface ConnectOptions extends NatsOptions {
  /** Whose commands these are, in the audit log and for grants. Also the NATS user, unless `user` is set. */
  readonly caller?: string | undefined;
  readonly namespace?: string | undefined;
  /** The tenant of every command and follower that names none. */
  readonly tenant?: string | undefined;
  /** Where to find `env` when neither options nor variables name a server. Default: `./.latchlog`. */
  readonly dataDir?: string | undefined;
  /** Your own actors, so that `send` can route to them. Hosts route what the client cannot. */
  readonly actors?: readonly Actor[] | undefined;
  /** Default: `queued`. */
  readonly lane?: Lane | undefined;
  /** How long to wait for a reply. Default: 10,000. */
  readonly timeoutMs?: number | undefined;
}

export interface Settings {
  readonly nats: NatsOptions;
  readonly caller: string;
  readonly namespace: string;
  readonly tenant: string;
  readonly lane: Lane;
  readonly timeoutMs: number;
}

export type SendDefaults = Pick<Settings, "tenant" | "lane" | "timeoutMs">;

type Variables = Readonly<Record<string, string | undefined>>;

/** Options, else `LATCHLOG_*` variables, else the data folder's `env`. */
export function resolveSettings(options: ConnectOptions, environment: Variables = process.env): Settings {
  // The file's password is for the file's server, so it is never mixed with a server named elsewhere.
  const isServerNamed =
    options.servers !== undefined || (environment.LATCHLOG_SERVERS && options.dataDir === undefined);
  const variables = isServerNamed ? environment : withEnvFile(options.dataDir, environment);
  const caller = options.caller ?? (variables.LATCHLOG_CALLER || "admin");
  const nats = natsOptionsFrom(options, variables);
  return {
    nats: { ...nats, user: nats.user ?? caller },
    caller: parseOrThrow(callerName, caller, "caller", "invalid_option"),
    namespace: options.namespace ?? (variables.LATCHLOG_NAMESPACE || defaultNamespace),
    tenant:
      text(options.tenant ?? (variables.LATCHLOG_TENANT || undefined), "tenant", limits.tenantChars) ??
      defaultTenant,
    lane: checkLane(options.lane ?? "queued"),
    timeoutMs: checkTimeout(options.timeoutMs ?? 10_000),
  };
}

export function natsOptionsFrom(options: NatsOptions, variables: Variables): NatsOptions {
  const variable = (name: string): string | undefined => variables[`LATCHLOG_${name}`] || undefined;
  // One way of logging in, given as an option, must not lose to another that is in the environment.
  const hasLogin = options.password ?? options.nkeyFile ?? options.credsFile;
  const login = hasLogin === undefined ? variable : (): undefined => undefined;
  return {
    servers: options.servers ?? variable("SERVERS"),
    user: options.user ?? login("USER"),
    password: options.password ?? login("PASSWORD"),
    nkeyFile: options.nkeyFile ?? login("NKEY_FILE"),
    credsFile: options.credsFile ?? login("CREDS_FILE"),
    tlsCaFile: options.tlsCaFile ?? variable("TLS_CA_FILE"),
    tlsCertFile: options.tlsCertFile ?? variable("TLS_CERT_FILE"),
    tlsKeyFile: options.tlsKeyFile ?? variable("TLS_KEY_FILE"),
    ignoreClusterUpdates: options.ignoreClusterUpdates,
  };
}

/** A folder that was named outright wins over the variables. The default one yields to them. */
function withEnvFile(dataDir: string | undefined, environment: Variables): Variables {
  const path = join(dataDir ?? defaultDataDir, "env");
  if (!existsSync(path)) {
    const remedy = "run `latchlog serve` here, set LATCHLOG_SERVERS, or pass `servers`";
    throw new LatchlogError("not_configured", `no server is named, and there is no ${path}; ${remedy}`);
  }
  const file = readEnvFile(path);
  const set = Object.fromEntries(Object.entries(environment).filter(([, value]) => value));
  return dataDir === undefined ? { ...file, ...set } : { ...set, ...file };
}

export function checkLane(lane: Lane): Lane {
  if (lane === "queued" || lane === "direct") return lane;
  throw new LatchlogError("invalid_option", 'lane: expected "queued" or "direct"');
}
