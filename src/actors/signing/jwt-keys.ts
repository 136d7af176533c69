import { hash } from "node:crypto";
import type { CryptoKey } from "jose";
import { LRUCache } from "lru-cache";
import type { z } from "zod";
import type { Sealed, Vault } from "../../engine/model/vault.js";
import { publicJwk } from "../../events/signing/key-manager.js";
import { authLimits } from "../shared/limits.js";

export type PublicJwk = Readonly<z.infer<typeof publicJwk>>;

export interface KeyPair {
  readonly publicKey: PublicJwk;
  readonly privateKey: Sealed;
}

export interface Signature {
  readonly jwt: string;
  readonly kid: string;
  /** The SHA-256 of the token's payload. An auditor uses it to match a token to its audit entry. */
  readonly payloadSha256: string;
}

const idleMs = 10 * 60_000;

/** Unsealed private keys, by the ID of their data key. They are not extractable, and are dropped when idle. */
const unsealed = new LRUCache<string, Promise<CryptoKey>>({
  maxSize: authLimits.unsealedKeys,
  sizeCalculation: () => 1,
  ttl: idleMs,
  updateAgeOnGet: true,
  ttlAutopurge: true,
});

let loading: Promise<typeof import("jose")> | undefined;

/** Loads jose on first use. Clients import this actor too, but only hosts run the prepare steps that need jose. */
function jose(): Promise<typeof import("jose")> {
  loading ??= import("jose");
  return loading;
}

/** Generates a key pair and seals its private key. The key's ID is its JWK thumbprint (RFC 7638). */
export async function generateKey(alg: PublicJwk["alg"], seal: Vault["seal"]): Promise<KeyPair> {
  const { generateKeyPair, exportJWK, exportPKCS8, calculateJwkThumbprint } = await jose();
  const pair = await generateKeyPair(alg, { extractable: true });
  const jwk = await exportJWK(pair.publicKey);
  return {
    publicKey: publicJwk.parse({ ...jwk, kid: await calculateJwkThumbprint(jwk), alg, use: "sig" }),
    privateKey: await seal(await exportPKCS8(pair.privateKey)),
  };
}

export async function signJwt(
  key: KeyPair,
  typ: string,
  claims: object,
  unseal: Vault["unseal"],
): Promise<Signature> {
  const { CompactSign } = await jose();
  const { alg, kid } = key.publicKey;
  const payload = Buffer.from(JSON.stringify(claims));
  const jwt = await new CompactSign(payload)
    .setProtectedHeader({ alg, kid, typ })
    .sign(await privateKeyOf(key, unseal));
  return { jwt, kid, payloadSha256: hash("sha256", payload) };
}

export function forgetKey(privateKey: Sealed): void {
  unsealed.delete(privateKey.key);
}

function privateKeyOf({ publicKey, privateKey }: KeyPair, unseal: Vault["unseal"]): Promise<CryptoKey> {
  const cached = unsealed.get(privateKey.key);
  if (cached !== undefined) return cached;
  const importing = Promise.all([jose(), unseal(privateKey)]).then(([{ importPKCS8 }, pem]) =>
    importPKCS8(pem.toString(), publicKey.alg),
  );
  importing.catch(() => forgetKey(privateKey));
  unsealed.set(privateKey.key, importing);
  return importing;
}
