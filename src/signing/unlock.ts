import {
  type AlgorithmInfo,
  type PrivateKey,
  readPrivateKeys,
  SecretKeyPacket,
  SecretSubkeyPacket,
  type Subkey,
} from "openpgp";
import { messageOf } from "../engine/base/errors.js";
import type { KeyFacts } from "../events/signing/signing-key.js";
import { type Unusable, unusable } from "./armor.js";
import { signingLimits } from "./limits.js";

export interface UnlockedKey {
  readonly kind: "unlocked";
  readonly facts: KeyFacts;
  /** The armored public key, with all its subkeys. */
  readonly publicKey: string;
  /** OpenPGP packets that hold only the secret of the key or subkey that signs, with no passphrase. */
  readonly privateKey: Uint8Array;
}

interface Signer {
  readonly kind: "signer";
  readonly part: PrivateKey | Subkey;
  readonly secret: SecretKeyPacket | SecretSubkeyPacket;
}

const algorithms: Partial<Record<AlgorithmInfo["algorithm"], KeyFacts["algorithm"]>> = {
  rsaEncryptSign: "RSA",
  rsaSign: "RSA",
  ecdsa: "ECDSA",
  eddsaLegacy: "EdDSA",
};

/** Decrypts a private key, and keeps only what signing needs. Error messages never quote the input. */
export async function unlock(
  binaryKeys: Uint8Array,
  passphrase: string | undefined,
  date: Date,
): Promise<UnlockedKey | Unusable> {
  const [key, ...more] = await readPrivateKeys({ binaryKeys }).catch(() => []);
  if (key === undefined) return unusable("the key is damaged, or of a version that is not supported");
  if (more.length > 0) return unusable(`it holds ${more.length + 1} private keys; store one at a time`);
  if (key.keyPacket.version !== 4)
    return unusable("only a version 4 key makes signatures that GnuPG verifies");
  const signer = await signerOf(key, date);
  if (signer.kind === "unusable") return signer;
  const { part, secret } = signer;
  const { algorithm: name, bits, curve } = part.getAlgorithmInfo();
  const algorithm = algorithms[name];
  if (algorithm === undefined) return unusable(`GnuPG does not verify signatures of the algorithm ${name}`);
  const failure = await decryptSecret(secret, passphrase);
  if (failure) return failure;

  const expiries = [
    await key.getExpirationTime(),
    "mainKey" in part ? await part.getExpirationTime(date) : null,
  ];
  const expiresAt = Math.min(...expiries.map((end) => Number(end ?? Infinity)));
  const facts = {
    fingerprint: key.getFingerprint().toUpperCase(),
    createdAt: key.getCreationTime().getTime(),
    userIds: key
      .getUserIDs()
      .slice(0, signingLimits.listItems)
      .map((userId) => userId.slice(0, signingLimits.nameChars)),
    signerFingerprint: part.getFingerprint().toUpperCase(),
    algorithm,
    bits,
    curve: curve?.replace("Legacy", ""),
    expiresAt: Number.isFinite(expiresAt) ? expiresAt : undefined,
  };
  const publicKey = key.toPublic().armor();
  key.subkeys = key.subkeys.filter((subkey) => subkey === part);
  if (part !== key && key.keyPacket instanceof SecretKeyPacket) key.keyPacket.makeDummy();
  return { kind: "unlocked", facts, publicKey, privateKey: key.write() };
}

/** Chooses the signer as GnuPG does: the newest signing subkey whose secret is present, or else the primary key. */
async function signerOf(key: PrivateKey, date: Date): Promise<Signer | Unusable> {
  try {
    if (key.getCreationTime() > date) return unusable("the key was made in the future; check the clocks");
    await key.getSigningKey(undefined, date);
  } catch (error) {
    return unusable(`the key cannot sign: ${messageOf(error)}`);
  }
  const newestFirst = key.subkeys.toSorted(
    (a, b) => Number(b.getCreationTime()) - Number(a.getCreationTime()),
  );
  for (const part of [...newestFirst, key]) {
    const secret = part.keyPacket;
    if (!(secret instanceof SecretKeyPacket || secret instanceof SecretSubkeyPacket)) continue;
    if (secret.isMissingSecretKeyMaterial()) continue;
    if (await key.getSigningKey(part.getKeyID(), date).catch(() => false))
      return { kind: "signer", part, secret };
  }
  return unusable("the secret of the part that signs is not in the file; it may be on a smartcard");
}

async function decryptSecret(
  secret: Signer["secret"],
  passphrase: string | undefined,
): Promise<Unusable | undefined> {
  if (!secret.isDecrypted()) {
    if (!passphrase) return unusable("the key is protected; give its passphrase", "wrong_passphrase");
    try {
      await secret.decrypt(passphrase);
    } catch {
      const hint = passphrase === passphrase.trim() ? "" : "; it has white space at one end";
      return unusable(`the passphrase does not unlock the key${hint}`, "wrong_passphrase");
    }
  }
  return secret.validate().then(
    () => undefined,
    () => unusable("the key is damaged: its secret does not fit its public part"),
  );
}
