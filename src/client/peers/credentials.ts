import { credential, type EncryptedCredential } from "../../actors/peers/credential.js";
import { callsTo } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import type { FollowerControls } from "../../engine/follower/follow.js";
import { type CredentialStore, credentialIndex } from "../../projections/peers/credential-index.js";
import type { Follow } from "../shared/follow-options.js";
import { type StoreOptions, type WriteOptions, whenVisible } from "../shared/store.js";

/**
 * One tenant's encrypted credentials. Reads come from memory, and a write resolves once the reads reflect it.
 */
export interface Credentials extends CredentialStore, FollowerControls {
  put(provider: string, blob: EncryptedCredential, options?: WriteOptions): Promise<void>;
  delete(provider: string, options?: WriteOptions): Promise<{ existed: boolean }>;
}

export async function openCredentials(
  commands: CommandClient,
  follow: Follow,
  options: StoreOptions,
): Promise<Credentials> {
  const index = await follow(credentialIndex, options);
  const { tenant } = options;
  return {
    ...index,
    async put(provider, blob, callOptions) {
      await whenVisible(index, callsTo(commands, credential, provider).put(blob, { ...callOptions, tenant }));
    },
    async delete(provider, callOptions) {
      const deletion = callsTo(commands, credential, provider).delete({}, { ...callOptions, tenant });
      const { existed } = await whenVisible(index, deletion);
      return { existed };
    },
  };
}
