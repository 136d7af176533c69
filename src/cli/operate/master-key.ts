import type { Command } from "commander";
import { LatchlogError } from "../../engine/base/errors.js";
import type { ProgressOptions } from "../../engine/keyring/rewrap.js";
import type { Rotated } from "../../server/master-key.js";
import { addLoginFlags } from "../shared/connection.js";
import { interruptibly } from "../shared/interrupt.js";
import { counted, note, type OutputFlags, printValue } from "../shared/output.js";
import { ProgressReporter } from "../shared/progress.js";
import { dataDirOption, masterKeys, type TargetFlags, targetOf } from "../shared/target.js";

export function addMasterKey(program: Command): void {
  const rotate = program
    .command("master-key")
    .description("manage the key that wraps the keyring")
    .command("rotate")
    .description("rewrap the keyring under a new master key; safe to interrupt and to repeat")
    .addOption(dataDirOption("a stopped server's data folder"))
    .optionsGroup("An existing NATS, as the hosts' user:")
    .option("--nats <urls>", "rotate from LATCHLOG_PREVIOUS_MASTER_KEY to LATCHLOG_MASTER_KEY")
    .option("--namespace <name>", "the deployment's namespace (default: latchlog)");
  addLoginFlags(rotate).action(run);
}

async function run(flags: OutputFlags & TargetFlags): Promise<void> {
  const progress = new ProgressReporter(flags, "rewrapping", "keys");
  const rotated = await interruptibly("run it again to finish", (signal) =>
    rotate(flags, { signal, onProgress: (done, total) => progress.update(done, total) }),
  ).finally(() => progress.end());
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

async function rotate(flags: TargetFlags, watch: ProgressOptions): Promise<Rotated> {
  const target = await targetOf(flags);
  const { rotateInFolder, rotateOnNats } = await import("../../server/master-key.js");
  if (target.nats === undefined) return rotateInFolder(target.dataDir, watch);
  const { masterKey, previousMasterKey } = masterKeys();
  if (previousMasterKey === undefined) {
    const remedy = "put the key in use there, and the new one in LATCHLOG_MASTER_KEY";
    throw new LatchlogError("invalid_option", `LATCHLOG_PREVIOUS_MASTER_KEY is not set; ${remedy}`);
  }
  return rotateOnNats(target.nats, target.namespace, { masterKey, previousMasterKey }, watch);
}
