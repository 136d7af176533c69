import { createCipheriv, createDecipheriv, randomBytes } from "node:crypto";

const [ivBytes, tagBytes] = [12, 16];

/** The number of bytes that encryption adds to a value. */
export const cipherOverheadBytes = ivBytes + tagBytes;

/**
 * Encrypts with AES-256-GCM, and returns the IV, ciphertext and tag as one base64 string. `boundTo` is the
 * additional authenticated data, so decryption needs the same value.
 */
export function encrypt(key: Uint8Array, plain: Uint8Array, boundTo: string): string {
  const iv = randomBytes(ivBytes);
  const cipher = createCipheriv("aes-256-gcm", key, iv).setAAD(Buffer.from(boundTo));
  return Buffer.concat([iv, cipher.update(plain), cipher.final(), cipher.getAuthTag()]).toString("base64");
}

/** Returns undefined if the data was changed, or was encrypted with a different key or `boundTo`. */
export function decrypt(key: Uint8Array, data: string, boundTo: string): Buffer | undefined {
  const bytes = Buffer.from(data, "base64");
  try {
    const decipher = createDecipheriv("aes-256-gcm", key, bytes.subarray(0, ivBytes), {
      authTagLength: tagBytes,
    });
    decipher.setAAD(Buffer.from(boundTo)).setAuthTag(bytes.subarray(-tagBytes));
    return Buffer.concat([decipher.update(bytes.subarray(ivBytes, -tagBytes)), decipher.final()]);
  } catch {
    return undefined;
  }
}
