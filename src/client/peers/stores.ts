import type { z } from "zod";
import { credential, type EncryptedCredential } from "../../actors/peers/credential.js";
import { peer } from "../../actors/peers/peer.js";
import { type CallOptions, callsTo } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import type { FollowerControls } from "../../engine/follower/follow.js";
import { type CredentialStore, credentialIndex } from "../../projections/peers/credential-index.js";
import { type PeerReads, peerIndex } from "../../projections/peers/peer-index.js";
import type { Follow, FollowOptions } from "../shared/follow-options.js";

// A store is one tenant's index with its writes beside it. A write resolves once the index shows it.

export type StoreOptions = Omit<FollowOptions, "allTenants" | "reportUsage">;
type WriteOptions = Omit<CallOptions, "tenant">;
export type PeerChanges = z.input<typeof peer.commands.update.input>;

export interface Credentials extends CredentialStore, FollowerControls {
  put(provider: string, blob: EncryptedCredential, options?: WriteOptions): Promise<void>;
  delete(provider: string, options?: WriteOptions): Promise<{ existed: boolean }>;
}

export interface Peers extends PeerReads, FollowerControls {
  /** Adds a peer, or replaces it whole. */
  put(id: string, settings: z.input<typeof peer.commands.put.input>, options?: WriteOptions): Promise<void>;
  /** A field that is left out stays as it is, and null removes it. */
  update(id: string, changes: PeerChanges, options?: WriteOptions): Promise<void>;
  remove(id: string, options?: WriteOptions): Promise<void>;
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
      await shown(index, callsTo(commands, credential, provider).put(blob, { ...callOptions, tenant }));
    },
    async delete(provider, callOptions) {
      const { existed } = await shown(
        index,
        callsTo(commands, credential, provider).delete({}, { ...callOptions, tenant }),
      );
      return { existed };
    },
  };
}

export async function openPeers(
  commands: CommandClient,
  follow: Follow,
  options: StoreOptions,
): Promise<Peers> {
  const index = await follow(peerIndex, options);
  const { tenant } = options;
  return {
    ...index,
    async put(id, settings, callOptions) {
      await shown(index, callsTo(commands, peer, id).put(settings, { ...callOptions, tenant }));
    },
    async update(id, changes, callOptions) {
      await shown(index, callsTo(commands, peer, id).update(changes, { ...callOptions, tenant }));
    },
    async remove(id, callOptions) {
      await shown(index, callsTo(commands, peer, id).remove({}, { ...callOptions, tenant }));
    },
  };
}

async function shown<Result extends { position: string }>(
  index: FollowerControls,
  write: Promise<Result>,
): Promise<Result> {
  const result = await write;
  await index.waitFor(result.position);
  return result;
}
