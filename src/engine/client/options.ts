import { existsSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { readEnvFile } from "../base/env-file.js";
import { LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { callerName, checkTimeout, parseOrThrow } from "../base/schemas.js";
import type { Actor } from "../model/types.js";
import type { NatsOptions } from "../nats/connection/connect.js";
import { defaultNamespace } from "../nats/subject-names.js";
import { text } from "../protocol/envelope.js";
import { defaultTenant, type Lane } from "../protocol/messages.js";

export const defaultDataDir = ".latchlog";

export interface ConnectOptions extends NatsOptions {
  /**
   * The name that the audit log and the grants use for this client. It is also the NATS user, unless `user` is set.
   */
  readonly caller?: string | undefined;
  readonly namespace?: string | undefined;
  /** The default tenant for commands and followers. */
  readonly tenant?: string | undefined;
  /**
   * The folder whose `env` file is read if no option or environment variable names a server. Default:
   * `./.latchlog`.
   */
  readonly dataDir?: string | undefined;
  /** Your own actors, so that `send` can route their commands. A host routes any command that the client cannot. */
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

/**
 * Takes each setting from the options, or else from a `LATCHLOG_*` variable, or else from the data folder's `env`
 * file.
 */
export function resolveSettings(options: ConnectOptions, environment: Variables = process.env): Settings {
  // Ignore the `env` file if a server is named elsewhere. The file's password must go only to the file's own
  // server.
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
  // If the options include a credential, ignore all credentials in the environment, so that they cannot override
  // it.
  const hasLogin = options.password ?? options.token ?? options.nkeyFile ?? options.credsFile;
  const login = hasLogin === undefined ? variable : (): undefined => undefined;
  return {
    servers: options.servers ?? variable("SERVERS"),
    user: options.user ?? login("USER"),
    password: options.password ?? login("PASSWORD"),
    token: options.token ?? login("TOKEN"),
    nkeyFile: options.nkeyFile ?? login("NKEY_FILE"),
    credsFile: options.credsFile ?? login("CREDS_FILE"),
    tlsCaFile: options.tlsCaFile ?? variable("TLS_CA_FILE"),
    tlsCertFile: options.tlsCertFile ?? variable("TLS_CERT_FILE"),
    tlsKeyFile: options.tlsKeyFile ?? variable("TLS_KEY_FILE"),
    tlsFirst: options.tlsFirst ?? isOn("TLS_FIRST", variable("TLS_FIRST")),
    jetstreamDomain: options.jetstreamDomain ?? variable("JETSTREAM_DOMAIN"),
    ignoreClusterUpdates: options.ignoreClusterUpdates,
  };
}

function isOn(name: string, value: string | undefined): boolean | undefined {
  if (value === undefined) return undefined;
  return parseOrThrow(z.stringbool(), value.trim(), `LATCHLOG_${name}`, "invalid_option");
}

/** Merges the `env` file with the environment. The file takes precedence only if the caller named its folder. */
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
