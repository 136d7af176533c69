import { hash } from "node:crypto";
import { z } from "zod";
import { type PeerSettings, type PeerState, peer, peerSettings } from "../../actors/peers/peer.js";
import { actorKey } from "../../actors/shared/fields.js";
import { LatchlogError, quote } from "../../engine/base/errors.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import { mirror, type StateKey } from "../../engine/model/mirror.js";
import { defineProjection } from "../../engine/model/projection.js";
import { ByTenant, freshTenant, type InTenant } from "../shared/by-tenant.js";
import { couldBeSecret } from "../shared/verdict.js";

/** Who a peer is, and what it may do. It is frozen: the index gives the same object to every caller. */
export interface PeerIdentity extends Pick<PeerSettings, "scopes" | "resources"> {
  readonly id: string;
}

export interface Peer extends PeerSettings {
  readonly id: string;
}

/** The reads of `peerIndex` and of `memoryPeers`. A disabled peer resolves to nothing. */
export type PeerReads = {
  resolveFingerprint(fingerprint: string, where?: InTenant): PeerIdentity | undefined;
  resolveToken(token: unknown, where?: InTenant): PeerIdentity | undefined;
  get(id: string, where?: InTenant): Peer | undefined;
  /** In order of ID, disabled ones included. */
  list(where?: InTenant): Peer[];
};

/** One machine may be a peer of several tenants, so every look-up is within one. */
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

/** Resolves peers in memory. Out of touch with the log, every read throws `stale`. */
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
  /** Swaps in another list whole. If the list is at fault, it throws and the old one stays. */
  replace(peers: PeerList): void;
}

/** Peers from a list, such as a configuration file's, with no server. The list serves any tenant. */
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
  // With no prototype, a resource named "constructor" is absent like any other.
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
