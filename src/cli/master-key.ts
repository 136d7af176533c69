import { type Command, Option } from "commander";
import type { Watching } from "../log/rewrap.js";
import { LatchlogError } from "../model/errors.js";
import type { Rotated } from "../server/master-key.js";
import { addLoginFlags, assertNoPassword } from "./connection.js";
import { interruption } from "./interrupt.js";
import { counted, note, printValue } from "./output.js";
import { Progress } from "./progress.js";
import type { ServeFlags } from "./serve-flags.js";

export function addMasterKey(program: Command): void {
  const rotate = program
    .command("master-key")
    .description("manage the key that wraps the keyring")
    .command("rotate")
    .description("rewrap the keyring under a new master key; safe to interrupt and to repeat")
    .addOption(
      new Option("--data <dir>", "a stopped server's data folder (default: ./.latchlog)").conflicts("nats"),
    )
    .optionsGroup("An existing NATS, as the hosts' user:")
    .option("--nats <urls>", "rotate from LATCHLOG_PREVIOUS_MASTER_KEY to LATCHLOG_MASTER_KEY")
    .option("--namespace <name>", "the deployment's namespace (default: latchlog)");
  addLoginFlags(rotate).action(run);
}

async function run(flags: ServeFlags): Promise<void> {
  assertNoPassword(flags.nats, "--nats");
  const signal = interruption();
  const bar = new Progress(flags, "rewrapping", "keys");
  const rotated = await rotate(flags, { signal, onProgress: (done, total) => bar.update(done, total) })
    .catch((error: unknown) => {
      throw signal.aborted ? new LatchlogError("interrupted", "interrupted; run it again to finish") : error;
    })
    .finally(() => bar.end());
  const { rewrapped, fingerprint, retiredKeyFile, unreadable } = rotated;
  await printValue(flags, rotated, [
    `Rewrapped ${counted(rewrapped, "key")}. The master key is now the one with the fingerprint ${fingerprint}.`,
    retiredKeyFile === undefined
      ? "Take LATCHLOG_PREVIOUS_MASTER_KEY away from the hosts. Only earlier backups need it."
      : `Only earlier backups need the old key. Move ${retiredKeyFile} elsewhere, or delete it.`,
  ]);
  if (unreadable.length === 0) return;
  note(
    flags,
    `Neither master key opens ${counted(unreadable.length, "key")}, left as found: ${unreadable.join(", ")}`,
  );
}

async function rotate(flags: ServeFlags, watching: Watching): Promise<Rotated> {
  const { defaultDataDir } = await import("../client/options.js");
  const { rotateInFolder, rotateOnNats } = await import("../server/master-key.js");
  const { placeOf } = await import("./run-server.js");
  const { nats, dataDir = defaultDataDir, masterKey, previousMasterKey } = placeOf(flags);
  if (nats === undefined) return rotateInFolder(dataDir, watching);
  if (masterKey === undefined || previousMasterKey === undefined) {
    const remedy = "put the key in use there, and the new one in LATCHLOG_MASTER_KEY";
    throw new LatchlogError("invalid_option", `LATCHLOG_PREVIOUS_MASTER_KEY is not set; ${remedy}`);
  }
  const namespace = flags.namespace ?? (process.env.LATCHLOG_NAMESPACE || undefined);
  return rotateOnNats(nats, namespace, { masterKey, previousMasterKey }, watching);
}
