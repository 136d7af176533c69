import { LatchlogError, quote } from "../../engine/base/errors.js";

export const loopback = "127.0.0.1";

export interface NatsUser {
  readonly user: string;
  readonly password: string;
  /** Subjects to which this user may not publish. */
  readonly denyPublish?: readonly string[];
}

export interface NatsSettings {
  /** Holds the configuration, the PID file and the JetStream store. */
  readonly folder: string;
  /** If this is 0 or absent, the server picks a free port. */
  readonly port?: number;
  /** The users, who all share one account. If there are none, anyone on this machine may connect. */
  readonly users?: readonly NatsUser[];
  readonly tags?: readonly string[];
  readonly maxFileStoreBytes?: number;
  /** `port` is this server's route port, and `peerPorts` lists the route ports of all members. */
  readonly cluster?: { readonly name: string; readonly port: number; readonly peerPorts: readonly number[] };
  /** Text to append to the configuration unchanged. */
  readonly extraConfig?: string;
}

/** The text of a nats-server configuration file. */
export function renderConfig(settings: NatsSettings): string {
  const { folder, port = 0, users = [], tags = [], maxFileStoreBytes, cluster, extraConfig } = settings;
  if (!Number.isInteger(port) || port < 0 || port > 65_535) {
    throw new LatchlogError("invalid_option", `The NATS port must be from 0 to 65535, not ${port}.`);
  }
  // Port -1 makes the server bind a free port itself, so no other process can take the port first.
  const lines = [`listen: "${loopback}:${port || -1}"`, "jetstream {", `  store_dir: ${quoted(folder)}`];
  // Sync every write. By default, NATS acknowledges a write up to two minutes before it is on disk.
  lines.push("  sync_interval: always");
  if (maxFileStoreBytes !== undefined) lines.push(`  max_file_store: ${maxFileStoreBytes}`);
  lines.push("}");
  if (tags.length > 0) lines.push(`server_tags: ${list(tags)}`);
  if (users.length > 0) lines.push("authorization {", "  users: [", ...users.map(renderUser), "  ]", "}");
  if (cluster) {
    const routes = cluster.peerPorts.map((peer) => `nats://${loopback}:${peer}`);
    lines.push("cluster {", `  name: ${quoted(cluster.name)}`, `  listen: "${loopback}:${cluster.port}"`);
    lines.push(`  routes: ${list(routes)}`, "}");
  }
  if (extraConfig) lines.push(extraConfig);
  return `${lines.join("\n")}\n`;
}

/**
 * The subjects to which only hosts may publish: those that write the log and its related streams, and those
 * that delete or change a stream.
 */
export function hostOnlySubjects(namespace: string): string[] {
  if (!/^[\w-]+$/.test(namespace)) {
    throw new LatchlogError(
      "invalid_option",
      `The namespace ${quote(namespace)} may hold only letters, digits, "_" and "-".`,
    );
  }
  return [
    ...["log", "snap", "base", "fence", "meta", "key", "cmd._host", "call._host"].map(
      (part) => `${namespace}.${part}.>`,
    ),
    ...["DELETE", "PURGE", "UPDATE", "MSG.DELETE"].map((verb) => `$JS.API.STREAM.${verb}.>`),
  ];
}

function renderUser({ user, password, denyPublish }: NatsUser): string {
  const permissions = denyPublish ? `, permissions: { publish: { deny: ${list(denyPublish)} } }` : "";
  return `    { user: ${quoted(user)}, password: ${quoted(password)}${permissions} }`;
}

function list(values: readonly string[]): string {
  return `[${values.map(quoted).join(", ")}]`;
}

/**
 * Quotes a string for a NATS configuration. NATS expands no variables inside quotes, and supports `\xNN`
 * escapes but not JSON's `\uNNNN`.
 */
function quoted(value: string): string {
  const hex = (char: string): string => Buffer.from(char).toString("hex").replace(/../g, "\\x$&");
  return `"${value.replace(/["\\\p{Cc}]/gu, hex)}"`;
}
