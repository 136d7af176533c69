import { randomUUID } from "node:crypto";
import { generateKey, type PublicJwk } from "../../actors/signing/jwt-keys.js";
import { keyManager } from "../../actors/signing/key-manager.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { Keyring } from "../../engine/keyring/keyring.js";
import { Vaults } from "../../engine/keyring/vaults.js";
import type { Commit } from "../../engine/log/commit.js";
import { isAhead } from "../../engine/log/commit.js";
import { allPartitions, type Deployment } from "../../engine/log/deployment.js";
import { LogWriter } from "../../engine/log/log-writer.js";
import { PartitionLog } from "../../engine/log/partition-log.js";
import { compactionSnapshotOf, readSnapshot } from "../../engine/log/snapshot.js";
import { Registry } from "../../engine/model/registry.js";
import type { JetStream } from "../../engine/nats/jetstream.js";
import { Router } from "../../engine/routing/router.js";
import { type ExecutionContext, type RoutedCommand, ShardContext } from "../../engine/state/context.js";
import { evolve } from "../../engine/state/evolve.js";
import { execute } from "../../engine/state/execute.js";
import { Store } from "../../engine/state/store.js";

/** The key that signs a tenant's JWTs after a restore. */
export interface NewJwtKey {
  readonly tenant: string;
  readonly kid: string;
}

const restoreCaller = "_restore";

/**
 * Commits an emergency rotation for every tenant that has JWT keys, because any key in a backup may have been
 * revoked later. It runs before the deployment record is written, so no host or follower ever uses a restored
 * key.
 */
export async function replaceJwtKeys(
  js: JetStream,
  deployment: Deployment,
  masterKey: Uint8Array,
  signal: AbortSignal = new AbortController().signal,
): Promise<NewJwtKey[]> {
  const keyring = new Keyring(js, masterKey);
  const hostKeys = await js.retry(() => keyring.hostKeys(deployment));
  const vaults = new Vaults(keyring, hostKeys);
  const newKeys: NewJwtKey[] = [];
  for (const partition of allPartitions(deployment).filter(({ group }) => group === keyManager.group.name)) {
    const log = new PartitionLog(js, deployment, partition);
    const last = await js.retry(() => log.last());
    if (last === undefined) continue;
    const { execution, lastEntryTime } = await loadKeyManagers(log, last, signal);
    const tenants = execution.store.snapshot().map(({ tenant }) => tenant);
    if (tenants.length === 0) continue;
    const now = await js.retry(() => js.time());
    const writer = await LogWriter.takeOver(
      log,
      hostKeys.signing,
      { head: last, checkpoints: last.marks },
      now,
      signal,
    );
    // Reset a partition time that is ahead of the clock. A host would do this itself, but could no longer do
    // so once the rotations below had been committed with that future time.
    if (isAhead(writer.time, now) && !isAhead(lastEntryTime, now))
      await writer.resetTime({ time: Math.max(now, lastEntryTime) });
    for (const tenant of tenants) {
      signal.throwIfAborted();
      const routed = rotateCommand(log, tenant);
      const key = await generateKey(algorithmOf(execution, routed, writer.time), vaults.of(tenant).seal);
      const { error, entry } = execute(execution, routed, writer.time, key);
      if (error || !entry) {
        throw new LatchlogError("internal", `cannot replace the JWT key of ${tenant}: ${error?.message}`);
      }
      await writer.append(writer.time, [entry.json]);
      newKeys.push({ tenant, kid: key.publicKey.kid });
    }
    await writer.confirmOwnership(writer.time);
  }
  return newKeys;
}

/** Replays only the key manager actor, because a restore does not have the definitions of custom actors. */
async function loadKeyManagers(
  log: PartitionLog,
  last: Commit,
  signal: AbortSignal,
): Promise<{ execution: ExecutionContext; lastEntryTime: number }> {
  const [store, registry] = [new Store(), new Registry([keyManager])];
  const base = compactionSnapshotOf(last.marks);
  if (base !== undefined) {
    await readSnapshot(log, base, ({ actor, tenant, shard }) => {
      if (actor !== keyManager.name) return undefined;
      const table = store.open(keyManager, tenant, shard);
      return { actor: keyManager, put: (row) => store.put(table, row.key, row) };
    });
  }
  let lastEntryTime = base?.ref.at.time ?? 0;
  const reader = log.read(base?.ref.at);
  try {
    for await (const commits of reader.upTo(last.counter)) {
      signal.throwIfAborted();
      for (const { entries, time } of commits) {
        for (const entry of entries) {
          lastEntryTime = time;
          const events = entry.events.filter(({ actor = entry.actor }) => actor === keyManager.name);
          evolve(store, registry, entry, events, time);
        }
      }
    }
  } finally {
    reader.close();
  }
  return { execution: { store, registry, router: new Router(log.deployment.layout) }, lastEntryTime };
}

function rotateCommand({ partition }: PartitionLog, tenant: string): RoutedCommand {
  return {
    id: randomUUID(),
    caller: restoreCaller,
    actor: keyManager,
    commandName: "rotate",
    command: keyManager.commands.rotate,
    address: { partition, tenant, shard: undefined, key: "" },
    input: { emergency: true },
    digest: "",
  };
}

function algorithmOf(execution: ExecutionContext, routed: RoutedCommand, now: number): PublicJwk["alg"] {
  return (
    new ShardContext(execution, routed, now, undefined).stateOf(keyManager)?.active.publicKey.alg ?? "RS256"
  );
}
