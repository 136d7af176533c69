import { hash } from "node:crypto";
import { z } from "zod";
import { type PeerSettings, type PeerState, peer, peerSettings } from "../../actors/peers/peer.js";
import { actorKey } from "../../actors/shared/fields.js";
import { LatchlogError, quote } from "../../engine/base/errors.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import { defineProjection, mirror, type StateKey } from "../../engine/model/projection.js";
import { ByTenant, freshTenant, type InTenant } from "../shared/by-tenant.js";
import { couldBeSecret } from "../shared/verdict.js";

/** A peer's ID and permissions. The object is frozen, because every caller receives the same one. */
export interface PeerIdentity extends Pick<PeerSettings, "scopes" | "resources"> {
  readonly id: string;
}

/** A machine that is identified by a public key's fingerprint or by a token. */
export interface Peer extends PeerSettings {
  readonly id: string;
}

/** The reads that `peerIndex` and `memoryPeers` share. */
export type PeerReads = {
  /** Returns the enabled peer that has this fingerprint, if there is one. */
  resolveFingerprint(fingerprint: string, where?: InTenant): PeerIdentity | undefined;
  /** Returns the enabled peer that has this token, if there is one. It accepts any value from a request. */
  resolveToken(token: unknown, where?: InTenant): PeerIdentity | undefined;
  /** Returns the peer with this ID, even if it is disabled. */
  get(id: string, where?: InTenant): Peer | undefined;
  /** Lists all peers in order of ID, including disabled ones. */
  list(where?: InTenant): Peer[];
};

/**
 * Peers by ID, fingerprint and token hash. Every index is per tenant, because one machine may be a peer of
 * several tenants.
 */
class PeerTable {
  readonly byId = new ByTenant<Peer>();
  readonly byFingerprint = new ByTenant<PeerIdentity>();
  readonly byTokenHash = new ByTenant<PeerIdentity>();

  set(stateKey: StateKey, settings: PeerSettings | undefined): void {
    const old = this.byId.get(stateKey.tenant, stateKey.key);
    const peer = settings && frozenPeer(stateKey.key, settings);
    this.byId.set(stateKey, peer);
    if (old !== undefined) this.indexIdentity(stateKey.tenant, old, undefined);
    if (!peer?.enabled) return;
    this.indexIdentity(
      stateKey.tenant,
      peer,
      Object.freeze({ id: peer.id, scopes: peer.scopes, resources: peer.resources }),
    );
  }

  private indexIdentity(
    tenant: string,
    { fingerprints, tokenHash }: Peer,
    identity: PeerIdentity | undefined,
  ): void {
    for (const key of fingerprints) this.byFingerprint.set({ tenant, key }, identity);
    if (tokenHash !== undefined) this.byTokenHash.set({ tenant, key: tokenHash }, identity);
  }
}

/** A projection that resolves peers in memory. Every read throws `stale` if the follower is stale. */
export const peerIndex = defineProjection({
  name: "peerIndex",
  initial: () => new PeerTable(),
  folds: () => [
    mirror(peer, {
      get(peers: PeerTable, { tenant, key }): PeerState | undefined {
        const stored = peers.byId.get(tenant, key);
        return stored && { ...stored, status: "known" };
      },
      set: (peers, stateKey, state) => peers.set(stateKey, state),
    }),
  ],
  reads: (peers, freshness) =>
    peerReads(
      () => peers,
      (where) => freshTenant(freshness, where),
    ),
});

const peerList = z.array(peerSettings.extend({ id: actorKey }));

export type PeerList = z.input<typeof peerList>;

export interface MemoryPeers extends PeerReads {
  /** Replaces all the peers. If the new list is invalid, it throws and keeps the old one. */
  replace(peers: PeerList): void;
}

/**
 * Resolves peers from a list, such as one in a configuration file. It needs no server, and gives the same
 * answers for every tenant.
 */
export function memoryPeers(peers: PeerList = []): MemoryPeers {
  let table = buildTable(peers);
  const reads = peerReads(
    () => table,
    () => "",
  );
  return {
    ...reads,
    replace(next) {
      table = buildTable(next);
    },
  };
}

function peerReads(table: () => PeerTable, tenantOf: (where: InTenant | undefined) => string): PeerReads {
  return {
    resolveFingerprint: (fingerprint, where) => table().byFingerprint.get(tenantOf(where), fingerprint),
    resolveToken(token, where) {
      const tenant = tenantOf(where);
      return couldBeSecret(token) ? table().byTokenHash.get(tenant, hash("sha256", token)) : undefined;
    },
    get: (id, where) => table().byId.get(tenantOf(where), id),
    list: (where) => [...table().byId.valuesOf(tenantOf(where))].sort((a, b) => (a.id < b.id ? -1 : 1)),
  };
}

function buildTable(list: PeerList): PeerTable {
  const table = new PeerTable();
  const holders = new Map<string, Peer>();
  for (const peer of parseOrThrow(peerList, list, "peers", "invalid_input")) {
    const claim = (what: string, value: string): void => {
      const holder = holders.get(`${what} ${value}`) ?? peer;
      if (holder !== peer) {
        throw new LatchlogError("conflict", `peers ${quote(holder.id)} and ${quote(peer.id)} share ${what}`);
      }
      holders.set(`${what} ${value}`, peer);
    };
    claim("an ID", peer.id);
    for (const fingerprint of peer.fingerprints) claim("a fingerprint", fingerprint);
    if (peer.tokenHash !== undefined) claim("a token", peer.tokenHash);
    table.set({ tenant: "", key: peer.id }, peer);
  }
  return table;
}

function frozenPeer(id: string, settings: PeerSettings): Peer {
  const { tokenHash, displayName, enabled } = settings;
  // Use no prototype, so that looking up a resource named "constructor" finds nothing.
  const resources: Record<string, readonly string[]> = Object.create(null);
  for (const [name, items] of Object.entries(settings.resources)) resources[name] = Object.freeze([...items]);
  return Object.freeze({
    id,
    fingerprints: Object.freeze([...settings.fingerprints]),
    tokenHash,
    scopes: Object.freeze([...settings.scopes]),
    resources: Object.freeze(resources),
    displayName,
    enabled,
  });
}
