import type { Command } from "commander";
import type { PeerChanges } from "../../client/peers/peers.js";
import type { Peer } from "../../projections/peers/peer-index.js";
import { assertChanges, type ChangeFlags, printChange, untilOption } from "../shared/changes.js";
import { type ClientFlags, clientCommand, withLatch } from "../shared/connection.js";
import { listed, pairs } from "../shared/flags.js";
import { type Columns, printList } from "../shared/output.js";

/** A `--no-…` flag sets its field to false. */
interface PeerFlags extends ChangeFlags {
  readonly fingerprint?: string[] | false;
  readonly tokenHash?: string | false;
  readonly scope?: string[] | false;
  readonly resource?: Record<string, string[]> | false;
  readonly name?: string | false;
  readonly enabled?: boolean;
}

export function addPeers(program: Command): void {
  const peers = program.command("peers").description("manage the machines known by a fingerprint or a token");

  addSettings(clientCommand(peers, "add <id>"))
    .description("add a peer; one with this ID is replaced whole")
    .action(add);

  addSettings(clientCommand(peers, "update <id>"))
    .description("change a peer's settings; a list that is given replaces the old one")
    .option("--no-fingerprint", "remove the fingerprints")
    .option("--no-token-hash", "remove the token")
    .option("--no-scope", "remove the scopes")
    .option("--no-resource", "remove the resources")
    .option("--no-name", "remove the display name")
    .action(update);

  clientCommand(peers, "remove <id>").description("remove a peer").addOption(untilOption()).action(remove);

  clientCommand(peers, "list").description("list peers, in order of ID").action(list);
}

function addSettings(command: Command): Command {
  return command
    .option("--fingerprint <text>", "of a public key, as ed25519:… or SHA256:…; repeatable", listed)
    .option("--token-hash <hex>", "the SHA-256 of a bearer token")
    .option("--scope <scope>", "what the peer may do; repeatable", listed)
    .option("--resource <name=items>", "what it may do that to, such as repos=a,b; repeatable", pairs(listed))
    .option("--name <text>", "a name to display")
    .option("--enabled", "let it resolve, as a new peer does")
    .option("--no-enabled", "keep it, but let it resolve to nothing")
    .addOption(untilOption());
}

async function add(id: string, flags: PeerFlags): Promise<void> {
  const { peer } = await import("../../actors/peers/peer.js");
  const { tokenHash, displayName, ...lists } = changesIn(flags);
  const settings = { ...lists, tokenHash: tokenHash ?? undefined, displayName: displayName ?? undefined };
  await printChange(flags, id, "added", (latch) =>
    latch.actor(peer, id).put(settings, { until: flags.until }),
  );
}

async function update(id: string, flags: PeerFlags): Promise<void> {
  const { peer } = await import("../../actors/peers/peer.js");
  const changes = changesIn(flags);
  assertChanges(changes, "--fingerprint or --scope");
  await printChange(flags, id, "updated", (latch) =>
    latch.actor(peer, id).update(changes, { until: flags.until }),
  );
}

async function remove(id: string, flags: ChangeFlags): Promise<void> {
  const { peer } = await import("../../actors/peers/peer.js");
  await printChange(flags, id, "removed", (latch) =>
    latch.actor(peer, id).remove({}, { until: flags.until }),
  );
}

function changesIn({ fingerprint, tokenHash, scope, resource, name, enabled }: PeerFlags): PeerChanges {
  return {
    fingerprints: fingerprint === false ? [] : fingerprint,
    tokenHash: tokenHash === false ? null : tokenHash,
    scopes: scope === false ? [] : scope,
    resources: resource === false ? {} : resource,
    displayName: name === false ? null : name,
    enabled,
  };
}

const columns: Columns<Peer> = {
  id: (peer) => peer.id,
  name: (peer) => peer.displayName,
  enabled: (peer) => peer.enabled,
  token: (peer) => peer.tokenHash !== undefined,
  scopes: (peer) => peer.scopes.join(","),
  resources: (peer) =>
    Object.entries(peer.resources)
      .map(([name, items]) => `${name}=${items.join(",")}`)
      .join(" "),
  fingerprints: (peer) => peer.fingerprints.join(","),
};

async function list(flags: ClientFlags): Promise<void> {
  // The follower has just caught up, so it needs no lease.
  const peers = await withLatch(flags, async (latch) => (await latch.peers({ serveStale: true })).list());
  await printList(flags, peers, columns, "No peers.");
}
