import { readFile } from "node:fs/promises";
import type { Command } from "commander";
import { LatchlogError, messageOf } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import type { BackupProgress, BackupSummary, Restored, RestoreOptions } from "../../tools/backup/index.js";
import { addLoginFlags, type ClientFlags, clientCommand, withConnection } from "../shared/connection.js";
import { wholeNumber } from "../shared/flags.js";
import { interruptibly } from "../shared/interrupt.js";
import { counted, note, type OutputFlags, printValue } from "../shared/output.js";
import { ProgressReporter } from "../shared/progress.js";
import {
  dataDirOption,
  masterKeyIn,
  type masterKeys,
  streamBytesOption,
  type TargetFlags,
  targetOf,
} from "../shared/target.js";
import { formatTime } from "../shared/time.js";

interface BackupFlags extends ClientFlags {
  readonly overwrite?: boolean;
}

interface RestoreFlags extends OutputFlags, TargetFlags {
  readonly masterKeyFile?: string;
  readonly previousMasterKeyFile?: string;
  readonly regionTags: boolean;
  readonly queueBytes?: number;
  readonly streamBytes?: number;
  readonly check?: boolean;
}

export function addBackup(program: Command): void {
  clientCommand(program, "backup <file>")
    .description("copy the log and the keyring to one file, while serving")
    .option("--overwrite", "replace the file, once the new one is whole")
    .action(runBackup);

  const restore = program
    .command("restore <file>")
    .description("restore a backup into an empty data folder or namespace")
    .option("--master-key-file <file>", "the master key (default: LATCHLOG_MASTER_KEY)")
    .option(
      "--previous-master-key-file <file>",
      "the backup's master key, if it has been replaced since (default: LATCHLOG_PREVIOUS_MASTER_KEY)",
    )
    .option("--check", "check the file and the master key, and write nothing")
    .addOption(dataDirOption())
    .option("--namespace <name>", "the namespace to restore into (default: the backup's)")
    .option(
      "--queue-bytes <n>",
      "the most that a queue holds",
      wholeNumber(limits.messageBytes, Number.MAX_SAFE_INTEGER),
    )
    .addOption(streamBytesOption())
    .optionsGroup("Into an existing NATS, as the hosts' user:")
    .option("--nats <urls>", "its URLs, with commas between")
    .option(
      "--replicas <n>",
      "copies of every stream (default: the backup's, raised to 3 on a cluster)",
      wholeNumber(1, limits.replicas),
    )
    .option("--no-region-tags", "place streams on any server, not by the backup's tags");
  addLoginFlags(restore).action(runRestore);
}

async function runBackup(file: string, flags: BackupFlags): Promise<void> {
  const { backUp } = await import("../../tools/backup/index.js");
  const summary = await withConnection(flags, ({ js }) =>
    withProgress(flags, `no backup was written to ${file}`, (watch) =>
      backUp(js, file, { ...watch, overwrite: flags.overwrite }),
    ),
  );
  await printValue(flags, { file, ...summary }, [
    `Backed up ${describeContents(summary)} to ${file}.`,
    "It cannot be restored without the master key, which it does not hold. Keep that elsewhere.",
  ]);
  if (summary.unapplied.length > 0) note(flags, `${describeUnapplied(summary)} They are not in the backup.`);
}

async function runRestore(file: string, flags: RestoreFlags): Promise<void> {
  const { namespace: requestedNamespace, ...into } = await targetOf(flags);
  const { checkBackup, restore } = await import("../../tools/backup/index.js");
  const { masterKey, previousMasterKey } = await masterKeysOf(flags);
  if (flags.check) {
    const { summary } = await withProgress(flags, "nothing was written", (watch) =>
      checkBackup(file, masterKey, { ...watch, previousMasterKey }),
    );
    const verdict = `${file} is sound: ${describeContents(summary)}, taken at ${formatTime(summary.takenAt)}.`;
    return printValue(flags, { file, ...summary }, [verdict]);
  }
  const { replicas, queueBytes, streamBytes } = flags;
  const regionTags = flags.regionTags ? undefined : {};
  const options = {
    masterKey,
    previousMasterKey,
    namespace: requestedNamespace,
    replicas,
    regionTags,
    queueBytes,
    streamBytes,
  };
  const restored = await withProgress(flags, "run the restore again to finish it", (watch) =>
    "dataDir" in into
      ? restoreIntoDataFolder(file, into.dataDir, { ...watch, ...options })
      : restore(file, { ...watch, ...options, into }),
  );
  const { backup, namespace, log, deployment } = restored;
  const warnings = [
    `Everything after ${formatTime(backup.takenAt)} may be lost, revocations included.`,
    "Keys, sessions and grants that were revoked since then are valid again: revoke them again.",
    "API key and webhook secrets and OpenPGP keys that were replaced or deleted since then are in use again: replace or delete them again.",
    "Sealed values that were erased since then can be opened again: erase them again.",
    ...(previousMasterKey
      ? []
      : [
          "The backup's master key is in use. If it was replaced since then, rotate it, and then the JWT keys, again.",
        ]),
    ...(backup.unapplied.length > 0 ? [`${describeUnapplied(backup)} They are lost too.`] : []),
    "One-time values are void, and command IDs are forgotten.",
  ];
  await printValue(flags, { ...restored, warnings }, [
    `Restored ${describeContents(backup)} into the namespace "${namespace}", as log ${log}.`,
    `The deployment is named ${deployment}, as before, and has ${counted(restored.replicas, "replica")}.`,
    ...describeJwtKeys(restored),
    ...warnings,
    "Now start the hosts. Followers rebuild by themselves.",
  ]);
}

/** Restores through an embedded NATS server. The backup is checked first, so that a bad file creates no folder. */
export async function restoreIntoDataFolder(
  file: string,
  dataDir: string,
  options: RestoreOptions,
): Promise<Restored> {
  const { applyRestore, planRestore } = await import("../../tools/backup/index.js");
  const { startEmbedded } = await import("../../tools/embedded/index.js");
  // The embedded server is a single server with no tags.
  const plan = await planRestore(file, { ...options, replicas: 1, regionTags: {} });
  const embedded = await startEmbedded({
    dataDir,
    namespace: plan.names.namespace,
    masterKey: options.masterKey,
  });
  try {
    const restored = await applyRestore(plan, { servers: embedded.url, ...embedded.host });
    await embedded.markUsed();
    return restored;
  } finally {
    await embedded.stop();
  }
}

function describeJwtKeys({ jwtKeys }: Restored): string[] {
  if (jwtKeys.length === 0) return ["The backup has no JWT signing key, so none had to be replaced."];
  return [
    `A fresh JWT signing key is in use for ${counted(jwtKeys.length, "tenant")}. All earlier keys are revoked, so the tokens that they signed no longer verify.`,
    "Verifiers that cache the JWKS must fetch it again.",
  ];
}

async function masterKeysOf(flags: RestoreFlags): Promise<ReturnType<typeof masterKeys>> {
  const masterKey =
    (await masterKeyFrom(flags.masterKeyFile, "--master-key-file")) ?? masterKeyIn("LATCHLOG_MASTER_KEY");
  const previousMasterKey =
    (await masterKeyFrom(flags.previousMasterKeyFile, "--previous-master-key-file")) ??
    masterKeyIn("LATCHLOG_PREVIOUS_MASTER_KEY");
  if (masterKey) return { masterKey, previousMasterKey };
  const remedy = "set LATCHLOG_MASTER_KEY, or pass --master-key-file with the old data folder's master.key";
  throw new LatchlogError("invalid_option", `a restore needs the backup's master key; ${remedy}`);
}

async function masterKeyFrom(file: string | undefined, flag: string): Promise<Buffer | undefined> {
  if (file === undefined) return undefined;
  const { parseMasterKey } = await import("../../tools/embedded/master-key.js");
  const stored = await readFile(file).catch((cause: unknown) => {
    throw new LatchlogError("invalid_option", `${flag}: ${messageOf(cause)}`, { cause });
  });
  return parseMasterKey(stored, file);
}

/** Runs `work` with a progress bar for each step, and aborts it cleanly on Ctrl-C. */
function withProgress<T>(
  flags: OutputFlags,
  ifInterrupted: string,
  work: (watch: { onProgress(progress: BackupProgress): void; signal: AbortSignal }) => Promise<T>,
): Promise<T> {
  const bars = {
    copying: new ProgressReporter(flags, "copying", "commits"),
    checking: new ProgressReporter(flags, "checking", "bytes"),
    restoring: new ProgressReporter(flags, "restoring", "bytes"),
  };
  return interruptibly(ifInterrupted, (signal) =>
    work({ signal, onProgress: ({ step, done, total }) => bars[step].update(done, total) }),
  ).finally(() => {
    for (const bar of Object.values(bars)) bar.end();
  });
}

function describeContents({ commits, partitions, keys, bytes }: BackupSummary): string {
  const counts = `${counted(commits, "commit")} of ${counted(partitions, "partition")} and ${counted(keys, "key")}`;
  return `${counts} (${counted(bytes, "byte")})`;
}

function describeUnapplied({ unapplied }: BackupSummary): string {
  return `Commands that no host had applied were waiting in: ${unapplied.join(", ")}.`;
}
