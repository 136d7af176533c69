import { credential, type EncryptedCredential, encryptedCredential } from "../../actors/peers/credential.js";
import { actorKey } from "../../actors/shared/fields.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import type { StateKey } from "../../engine/model/mirror.js";
import { defineProjection } from "../../engine/model/projection.js";
import { ByTenant, freshTenant, type InTenant } from "../shared/by-tenant.js";

/** The reads of `credentialIndex` and of `memoryCredentials`. */
export type CredentialReads = {
  get(provider: string, where?: InTenant): EncryptedCredential | undefined;
};

type Credentials = ByTenant<EncryptedCredential>;

/** Each provider's encrypted credential, in memory. Out of touch with the log, `get` throws `stale`. */
export const credentialIndex = defineProjection({
  name: "credentialIndex",
  initial: (): Credentials => new ByTenant(),
  folds: (fold) => [
    fold(credential, {
      on: { Put: put, Deleted: (credentials, _, at) => credentials.set(at, undefined) },
      seed: put,
    }),
  ],
  reads: (credentials, freshness): CredentialReads => ({
    get: (provider, where) => credentials.get(freshTenant(freshness, where), provider),
  }),
});

function put(
  credentials: Credentials,
  { keyVersion, salt, iv, data }: EncryptedCredential,
  stateKey: StateKey,
): void {
  credentials.set(stateKey, Object.freeze({ keyVersion, salt, iv, data }));
}

/** What `memoryCredentials()` and `latch.credentials()` have in common. */
export interface CredentialStore extends CredentialReads {
  put(provider: string, blob: EncryptedCredential): Promise<void>;
  delete(provider: string): Promise<{ existed: boolean }>;
}

/** Credentials that last as long as the process, with no server and no tenants. */
export function memoryCredentials(): CredentialStore {
  const credentials = new Map<string, EncryptedCredential>();
  return {
    get: (provider) => credentials.get(provider),
    async put(provider, blob) {
      const key = parseOrThrow(actorKey, provider, "provider", "invalid_key");
      credentials.set(
        key,
        Object.freeze(parseOrThrow(encryptedCredential, blob, "credential", "invalid_input")),
      );
    },
    delete: async (provider) => ({ existed: credentials.delete(provider) }),
  };
}
