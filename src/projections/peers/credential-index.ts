import { credential, type EncryptedCredential, encryptedCredential } from "../../actors/peers/credential.js";
import { actorKey } from "../../actors/shared/fields.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import type { StateKey } from "../../engine/model/projection.js";
import { defineProjection } from "../../engine/model/projection.js";
import { ByTenant, freshTenant, type InTenant } from "../shared/by-tenant.js";

/** The reads that `credentialIndex` and `memoryCredentials` share. */
export type CredentialReads = {
  /** Returns the provider's encrypted credential, if there is one. */
  get(provider: string, where?: InTenant): EncryptedCredential | undefined;
};

type Credentials = ByTenant<EncryptedCredential>;

/** A projection of each provider's encrypted credential. `get` throws `stale` if the follower is stale. */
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

/** The interface that `memoryCredentials()` and `latch.credentials()` both implement. */
export interface CredentialStore extends CredentialReads {
  /** Stores the provider's credential, replacing any earlier one. */
  put(provider: string, blob: EncryptedCredential): Promise<void>;
  /** Deletes the provider's credential, and reports whether there was one. */
  delete(provider: string): Promise<{ existed: boolean }>;
}

/** Creates a credential store in this process's memory. It needs no server, and has no tenants. */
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
