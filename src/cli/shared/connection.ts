import { type Command, InvalidArgumentError } from "commander";
import type { Latch } from "../../client/latch.js";
import { limits } from "../../engine/base/limits.js";
import type { ConnectOptions, Settings } from "../../engine/client/options.js";
import type { NatsOptions } from "../../engine/nats/connection/connect.js";
import type { Connection } from "../../engine/protocol/connection.js";
import { wholeNumber } from "./flags.js";
import type { OutputFlags } from "./output.js";

/** The NATS login flags. None takes a password or token, because other users can read command lines. */
export type LoginFlags = Omit<NatsOptions, "servers" | "password" | "token" | "ignoreClusterUpdates">;

/** The flags that the action of every `clientCommand` receives. */
export interface ClientFlags
  extends OutputFlags,
    LoginFlags,
    Pick<ConnectOptions, "dataDir" | "servers" | "namespace" | "tenant" | "caller" | "timeoutMs"> {}

/** Adds a subcommand that finds the server as `connect()` does. */
export function clientCommand(parent: Command, nameAndArguments: string): Command {
  const command = parent
    .command(nameAndArguments)
    .optionsGroup("Connection (else LATCHLOG_* variables, else ./.latchlog/env):")
    .option("--data-dir <dir>", "the data folder of a server on this machine")
    .option("--servers <urls>", "NATS URLs (nats://, tls://, ws:// or wss://), with commas between")
    .option("--namespace <name>", "the deployment's namespace")
    .option("--tenant <name>", "the tenant")
    .option("--caller <name>", "who is calling, in the audit log and for grants")
    .option("--timeout-ms <n>", "how long to wait for a reply", wholeNumber(1, limits.deadlineMs));
  return addLoginFlags(command)
    .optionsGroup("Options:")
    .hook("preAction", () => assertNoPassword(command.opts().servers, "--servers"));
}

export function addLoginFlags(command: Command): Command {
  return command
    .option("--user <name>", "the NATS user; its password is LATCHLOG_PASSWORD")
    .option("--creds-file <file>", "log in with a NATS credentials file")
    .option("--nkey-file <file>", "log in with an nkey's seed")
    .option("--tls-ca-file <file>", "the certificate authority to trust")
    .option("--tls-cert-file <file>", "this side's certificate")
    .option("--tls-key-file <file>", "this side's key")
    .option("--tls-first", "start TLS before the server's greeting, for a server with `handshake_first`")
    .option("--jetstream-domain <name>", "the JetStream domain that holds the deployment");
}

/** Throws if the URLs contain a login. This is not a flag parser, because Commander's error would print the value. */
export function assertNoPassword(urls: string | undefined, flag: string): void {
  if (!urls?.includes("@")) return;
  throw new InvalidArgumentError(
    `${flag} holds a login, which other users of this machine can read; use --user and LATCHLOG_PASSWORD, or LATCHLOG_TOKEN`,
  );
}

export function loginOf(flags: LoginFlags): NatsOptions {
  const { user, credsFile, nkeyFile, tlsCaFile, tlsCertFile, tlsKeyFile, tlsFirst, jetstreamDomain } = flags;
  return { user, credsFile, nkeyFile, tlsCaFile, tlsCertFile, tlsKeyFile, tlsFirst, jetstreamDomain };
}

export function connectOptionsOf(flags: ClientFlags): ConnectOptions {
  const { dataDir, servers, namespace, tenant, caller, timeoutMs } = flags;
  return { ...loginOf(flags), dataDir, servers, namespace, tenant, caller, timeoutMs };
}

/** Connects a client, runs `work`, and closes the client. */
export async function withLatch<T>(
  flags: ClientFlags,
  work: (latch: Latch) => Promise<T>,
  options: ConnectOptions = {},
): Promise<T> {
  const { connect } = await import("../../client/latch.js");
  const latch = await connect({ ...connectOptionsOf(flags), ...options });
  try {
    return await work(latch);
  } finally {
    await latch.close();
  }
}

/** Like `withLatch`, but gives the underlying connection, for commands that read the streams directly. */
export async function withConnection<T>(
  flags: ClientFlags,
  work: (connection: Connection, settings: Settings) => Promise<T>,
): Promise<T> {
  const { openConnection } = await import("../../client/latch.js");
  const { resolveSettings } = await import("../../engine/client/options.js");
  const settings = resolveSettings(connectOptionsOf(flags));
  const connection = await openConnection(settings);
  try {
    return await work(connection, settings);
  } finally {
    await connection.close();
  }
}
