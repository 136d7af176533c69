// Chooses where the subcommands that need a host's access run: on a data folder, or on an existing NATS with
// the hosts' user.
import { Option } from "commander";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import type { NatsOptions } from "../../engine/nats/connection/connect.js";
import { assertNoPassword, type LoginFlags, loginOf } from "./connection.js";
import { wholeNumber } from "./flags.js";

export interface TargetFlags extends LoginFlags {
  readonly dataDir?: string;
  readonly nats?: string;
  readonly namespace?: string;
  readonly replicas?: number;
}

/** A data folder or an existing NATS. */
export type Target = { readonly namespace: string | undefined } & (
  | { readonly dataDir: string; readonly nats?: undefined }
  | { readonly nats: NatsOptions }
);

export function dataDirOption(description = "the data folder", flags = "--data-dir <dir>"): Option {
  return new Option(flags, `${description} (default: ./.latchlog)`).conflicts("nats");
}

export function streamBytesOption(): Option {
  const description =
    "the most that a log or snapshot stream holds (default: no limit, unless NATS requires one)";
  return new Option("--stream-bytes <n>", description).argParser(
    wholeNumber(limits.readBytes, Number.MAX_SAFE_INTEGER),
  );
}

export async function targetOf(flags: TargetFlags): Promise<Target> {
  assertNoPassword(flags.nats, "--nats");
  const { defaultDataDir, natsOptionsFrom } = await import("../../engine/client/options.js");
  const namespace = flags.namespace ?? (process.env.LATCHLOG_NAMESPACE || undefined);
  const login = loginOf(flags);
  if (flags.nats !== undefined) {
    const nats = natsOptionsFrom({ ...login, servers: flags.nats }, process.env);
    return { namespace, nats: { ...nats, user: nats.user ?? (process.env.LATCHLOG_CALLER || undefined) } };
  }
  if (Object.values(login).some(Boolean) || (flags.replicas ?? 1) > 1) {
    const problem = "logins, TLS, domains and replicas are for an existing NATS; name one with --nats";
    throw new LatchlogError("invalid_option", problem);
  }
  return { namespace, dataDir: flags.dataDir ?? defaultDataDir };
}

/** Reads the master keys from the environment, for a host that joins an existing NATS. */
export function masterKeys(): { masterKey: Buffer; previousMasterKey: Buffer | undefined } {
  const masterKey = masterKeyIn("LATCHLOG_MASTER_KEY");
  if (masterKey) return { masterKey, previousMasterKey: masterKeyIn("LATCHLOG_PREVIOUS_MASTER_KEY") };
  throw unusableKey("LATCHLOG_MASTER_KEY is not set, and --nats needs it");
}

export function masterKeyIn(variable: string): Buffer | undefined {
  const base64 = process.env[variable]?.trim();
  if (!base64) return undefined;
  if (/^[\w+/-]{43}=?$/.test(base64)) return Buffer.from(base64, "base64");
  throw unusableKey(`${variable} is not 32 bytes in base64`);
}

function unusableKey(problem: string): LatchlogError {
  const remedy =
    "every host needs the same one; for a new deployment, make it with `openssl rand -base64 32`";
  return new LatchlogError("invalid_option", `${problem}; ${remedy}`);
}
