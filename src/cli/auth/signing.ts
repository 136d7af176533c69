import { createReadStream, existsSync } from "node:fs";
import { type Command, InvalidArgumentError } from "commander";
import { authLimits } from "../../actors/shared/limits.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { decodeText } from "../../engine/base/text.js";
import { gatherPages } from "../../engine/client/pages.js";
import { type ClientFlags, clientCommand, withLatch } from "../shared/connection.js";
import { listed, wholeNumber } from "../shared/flags.js";
import { readBytes } from "../shared/json-input.js";
import { note, printList, printValue } from "../shared/output.js";
import { formatTime, timeOf } from "../shared/time.js";

interface TrustFlags extends ClientFlags {
  readonly issuer: string;
  readonly audience: string;
  readonly exact?: boolean;
  readonly key?: string[];
  readonly signaturesPerMinute?: number;
  readonly expires?: string;
}

/** Enough bytes for the largest key in UTF-16, with a byte-order mark. */
const maxTextBytes = 2 * authLimits.armoredKeyChars + 2;

export function addSigning(program: Command): void {
  const signing = program.command("signing").description("sign git commits for CI jobs, with OpenPGP keys");

  const keys = signing.command("keys").description("manage the OpenPGP keys");
  clientCommand(keys, "store <file>")
    .description("store an armored private key, or replace it; - is standard input")
    .option("--passphrase-file <file>", "its first line unlocks the key (else LATCHLOG_KEY_PASSPHRASE)")
    .action(storeKey);
  clientCommand(keys, "list").description("list the keys").action(listKeys);
  clientCommand(keys, "delete <keyId>").description("delete a key for good").action(deleteKey);

  const subjects = signing.command("subjects").description("manage who may sign");
  clientCommand(subjects, "add <prefix>")
    .description("trust the subjects that begin so, such as repo:acme@123/app@456")
    .requiredOption("--issuer <url>", "the tokens' iss")
    .requiredOption("--audience <text>", "the tokens' aud")
    .option("--exact", "trust this very subject, and no longer one")
    .option("--key <keyId>", "a key that they may use; repeatable (default: any)", listed)
    .option(
      "--signatures-per-minute <n>",
      "for each identity (default: 100)",
      wholeNumber(1, authLimits.rateCount),
    )
    .option("--expires <time>", "when the trust ends, such as 'in 30d'")
    .action(addSubject);
  clientCommand(subjects, "list").description("list who may sign").action(listSubjects);
  clientCommand(subjects, "remove <id>").description("stop trusting a prefix").action(removeSubject);

  clientCommand(signing, "public-key <keyId>").description("print a key's public part").action(publicKey);
  clientCommand(signing, "sign <keyId> [file]")
    .description("print a detached signature of a file, or of standard input")
    .option("--token-file <file>", "holds the OIDC token (else LATCHLOG_OIDC_TOKEN)")
    .action(sign);
}

async function storeKey(file: string, flags: ClientFlags & { passphraseFile?: string }): Promise<void> {
  const { signingKey } = await import("../../actors/signing/signing-key.js");
  if (file === "-" && flags.passphraseFile === "-") throw bothOnStandardInput();
  const bytes = await read(file, maxTextBytes);
  // These bytes start a binary OpenPGP secret-key packet, in the old or the new packet format.
  if ([0x94, 0x95, 0xc5].includes(bytes[0] ?? 0)) {
    throw new LatchlogError("invalid_private_key", "this key is binary; export it again with --armor");
  }
  const armoredPrivateKey = decodeText(bytes, nameOf(file));
  const passphrase =
    (await secretIn(flags.passphraseFile, "--passphrase-file")) ?? process.env.LATCHLOG_KEY_PASSPHRASE;
  const key = await withLatch(flags, (latch) =>
    latch.actor(signingKey).store({ armoredPrivateKey, passphrase }),
  );
  await printValue(flags, key, [`${key.replaced ? "replaced" : "stored"} ${key.keyId}`]);
}

async function listKeys(flags: ClientFlags): Promise<void> {
  const { signingKey } = await import("../../actors/signing/signing-key.js");
  const { items: keys } = await withLatch(flags, (latch) => gatherPages(latch.actor(signingKey).list));
  await printList(
    flags,
    keys.map(({ id: _, ...key }) => key),
    {
      id: (key) => key.keyId,
      algorithm: (key) => `${key.algorithm} ${key.bits ?? key.curve}`,
      created: (key) => formatTime(key.createdAt),
      expires: (key) => formatTime(key.expiresAt),
      user: (key) => key.userIds.join(", "),
    },
    "No keys.",
  );
}

async function deleteKey(keyIdText: string, flags: ClientFlags): Promise<void> {
  const [{ signingKey }, keyId] = await Promise.all([
    import("../../actors/signing/signing-key.js"),
    keyIdIn(keyIdText),
  ]);
  const outcome = await withLatch(flags, (latch) => latch.actor(signingKey, keyId).delete());
  await printValue(flags, { keyId, ...outcome }, [
    outcome.existed ? `deleted ${keyId}` : `There is no key ${keyId}, so nothing was deleted.`,
  ]);
}

async function addSubject(subjectPrefix: string, flags: TrustFlags): Promise<void> {
  const { lacksGitHubIds, trust } = await import("../../actors/signing/trust.js");
  const { issuer, audience, exact, key: keyIds, signaturesPerMinute, expires } = flags;
  const expiresAt = timeOf(expires, "--expires");
  const terms = { issuer, audience, subjectPrefix, exact, keyIds, signaturesPerMinute, expiresAt };
  const added = await withLatch(flags, (latch) => latch.actor(trust).add(terms));
  await printValue(flags, added, [`added ${added.id}`]);
  if (lacksGitHubIds(terms)) {
    note(flags, "A GitHub name can pass to someone else. Add the IDs, as in repo:acme@123/app@456.");
  }
}

async function listSubjects(flags: ClientFlags): Promise<void> {
  const { trust } = await import("../../actors/signing/trust.js");
  const { items } = await withLatch(flags, (latch) => gatherPages(latch.actor(trust).list));
  await printList(
    flags,
    items,
    {
      id: (entry) => entry.id,
      issuer: (entry) => entry.issuer,
      audience: (entry) => entry.audience,
      prefix: (entry) => entry.subjectPrefix,
      exact: (entry) => entry.exact,
      keys: (entry) => entry.keyIds?.join(",") ?? "any",
      rate: (entry) => `${entry.signaturesPerMinute}/min`,
      expires: (entry) => formatTime(entry.expiresAt),
    },
    "Nobody may sign.",
  );
}

async function removeSubject(id: string, flags: ClientFlags): Promise<void> {
  const { trust } = await import("../../actors/signing/trust.js");
  const { position } = await withLatch(flags, (latch) => latch.actor(trust, id).remove());
  await printValue(flags, { id, position }, [`removed ${id}`]);
}

async function publicKey(keyIdText: string, flags: ClientFlags): Promise<void> {
  const [{ signingKey }, keyId] = await Promise.all([
    import("../../actors/signing/signing-key.js"),
    keyIdIn(keyIdText),
  ]);
  const key = await withLatch(flags, (latch) => latch.actor(signingKey, keyId).get());
  await printValue(flags, key, key.publicKey.trimEnd().split("\n"));
}

async function sign(
  keyIdText: string,
  file = "-",
  flags: ClientFlags & { tokenFile?: string },
): Promise<void> {
  const [{ signingKey }, keyId] = await Promise.all([
    import("../../actors/signing/signing-key.js"),
    keyIdIn(keyIdText),
  ]);
  if (file === "-" && flags.tokenFile === "-") throw bothOnStandardInput();
  const token = (
    (await secretIn(flags.tokenFile, "--token-file")) ?? process.env.LATCHLOG_OIDC_TOKEN
  )?.trim();
  if (!token) throw new InvalidArgumentError("give an OIDC token, with --token-file or LATCHLOG_OIDC_TOKEN");
  const payload = (await read(file, authLimits.signedBytes)).toString("base64");
  const signed = await withLatch(flags, (latch) => latch.actor(signingKey, keyId).sign({ token, payload }));
  await printValue(flags, signed, signed.signature.trimEnd().split("\n"));
}

async function keyIdIn(keyIdText: string): Promise<string> {
  const { pgpKeyId } = await import("../../actors/signing/key-id.js");
  const { parseOrThrow } = await import("../../engine/base/schemas.js");
  return parseOrThrow(pgpKeyId, keyIdText, "keyId", "invalid_key");
}

/**
 * Reads a secret from a file's first line. If the file is missing, the error omits its name, which may be the
 * secret.
 */
async function secretIn(file: string | undefined, flag: string): Promise<string | undefined> {
  if (!file) return undefined;
  if (file !== "-" && !existsSync(file)) throw new InvalidArgumentError(`${flag} names no file that exists`);
  return decodeText(await read(file, maxTextBytes), nameOf(file)).split(/[\r\n]/)[0];
}

async function read(file: string, maxBytes: number): Promise<Buffer> {
  // The user has passed the key instead of a file name. Stop here, because the file system's error would print it.
  if (file.includes("PRIVATE KEY")) throw new InvalidArgumentError("give the name of a file, not the key");
  return readBytes(file === "-" ? process.stdin : createReadStream(file), nameOf(file), maxBytes);
}

function nameOf(file: string): string {
  return file === "-" ? "standard input" : file;
}

function bothOnStandardInput(): Error {
  return new InvalidArgumentError("only one thing can be read from standard input");
}
