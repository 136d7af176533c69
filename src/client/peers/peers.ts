import type { z } from "zod";
import { peer } from "../../actors/peers/peer.js";
import { callsTo } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import type { FollowerControls } from "../../engine/follower/follow.js";
import { type PeerReads, peerIndex } from "../../projections/peers/peer-index.js";
import type { Follow } from "../shared/follow-options.js";
import { type StoreOptions, type WriteOptions, whenVisible } from "../shared/store.js";

export type PeerChanges = z.input<typeof peer.commands.update.input>;

/** One tenant's peers. Reads come from memory, and a write resolves once the reads reflect it. */
export interface Peers extends PeerReads, FollowerControls {
  /** Adds a peer, or replaces all its settings. */
  put(id: string, settings: z.input<typeof peer.commands.put.input>, options?: WriteOptions): Promise<void>;
  /** Changes some of a peer's settings. An omitted field is unchanged, and null removes a field. */
  update(id: string, changes: PeerChanges, options?: WriteOptions): Promise<void>;
  /** Removes a peer. */
  remove(id: string, options?: WriteOptions): Promise<void>;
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
      await whenVisible(index, callsTo(commands, peer, id).put(settings, { ...callOptions, tenant }));
    },
    async update(id, changes, callOptions) {
      await whenVisible(index, callsTo(commands, peer, id).update(changes, { ...callOptions, tenant }));
    },
    async remove(id, callOptions) {
      await whenVisible(index, callsTo(commands, peer, id).remove({}, { ...callOptions, tenant }));
    },
  };
}
