import * as openpgp from "openpgp";

/** Generates a key dated a minute ago, so that it is already valid in a scenario whose clock is stopped. */
export async function pgpKey(options = {}) {
  const made = await openpgp.generateKey({
    userIDs: [{ name: "Release Bot", email: "bot@example.com" }],
    date: new Date(Date.now() - 60_000),
    config: { s2kIterationCountByte: 0 },
    ...options,
  });
  const key = await openpgp.readKey({ armoredKey: made.publicKey });
  return { ...made, keyId: key.getKeyID().toHex().toUpperCase() };
}

/** Resolves to the ID of the key that made the signature, and rejects if the signature is invalid. */
export async function signerOf(armoredSignature: string, payload: Uint8Array | string, armoredKey: string) {
  const { signatures } = await openpgp.verify({
    message: await openpgp.createMessage({ binary: Buffer.from(payload) }),
    signature: await openpgp.readSignature({ armoredSignature }),
    verificationKeys: await openpgp.readKey({ armoredKey }),
    expectSigned: true,
    date: null,
  });
  return signatures[0].keyID.toHex().toUpperCase();
}

/** A key's passphrase and secret numbers, in each way that a file read as Latin-1 could show them. */
export async function secretsOf(armoredKey: string, passphrase?: string): Promise<string[]> {
  const key = await openpgp.readPrivateKey({ armoredKey });
  const open = passphrase ? await openpgp.decryptKey({ privateKey: key, passphrase }) : key;
  const numbers = open
    .getKeys()
    .flatMap(({ keyPacket }) => Object.values(keyPacket.privateParams ?? {}))
    .map((number) => Buffer.from(number));
  // The same bytes have three Base64 encodings, depending on their alignment.
  const inBase64 = (number: Buffer) =>
    [0, 1, 2].map((skip) => number.subarray(skip, skip + 24).toString("base64"));
  return [
    "PRIVATE KEY",
    ...(passphrase ? [passphrase] : []),
    ...numbers.flatMap((number) => [number.toString("latin1"), number.toString("hex"), ...inBase64(number)]),
  ];
}
