import { randomUUID } from "node:crypto";
import { generateKey, type PublicJwk } from "../actors/jwt-keys.js";
import { keyManager } from "../actors/key-manager.js";
import type { Commit } from "../log/commit.js";
import { allPartitions, type Deployment } from "../log/deployment.js";
import { baseOf, readImage } from "../log/image.js";
import type { JetStream } from "../log/jetstream.js";
import { Keyring } from "../log/keyring.js";
import { PartitionLog } from "../log/log.js";
import { patiently } from "../log/streams.js";
import { Vaults } from "../log/vault.js";
import { LogWriter } from "../log/writer.js";
import { LatchlogError } from "../model/errors.js";
import { Registry } from "../model/registry.js";
import { Router } from "../routing/router.js";
import { type Order, ShardContext, type World } from "../state/context.js";
import { evolve } from "../state/evolve.js";
import { execute } from "../state/execute.js";
import { Store } from "../state/store.js";

/** The key that signs a tenant's JWTs after a restore. */
export interface NewJwtKey {
  readonly tenant: string;
  readonly kid: string;
}

const restoreCaller = "_restore";

/**
 * Commits an emergency rotation for every tenant that has JWT keys, since any key in a backup may have been
 * revoked later. It runs before the record is written, so no host or follower ever uses a restored key.
 */
export async function replaceJwtKeys(
  js: JetStream,
  deployment: Deployment,
  masterKey: Uint8Array,
  signal: AbortSignal = new AbortController().signal,
): Promise<NewJwtKey[]> {
  const keyring = new Keyring(js, masterKey);
  const hostKeys = await patiently(() => keyring.hostKeys(deployment));
  const vaults = new Vaults(keyring, hostKeys);
  const newKeys: NewJwtKey[] = [];
  for (const partition of allPartitions(deployment).filter(({ group }) => group === keyManager.group.name)) {
    const log = new PartitionLog(js, deployment, partition);
    const last = await patiently(() => log.last());
    if (last === undefined) continue;
    const world = await loadKeyManagers(log, last, signal);
    const tenants = world.store.image().map(({ tenant }) => tenant);
    if (tenants.length === 0) continue;
    const now = await patiently(() => js.time());
    const writer = await LogWriter.takeOver(
      log,
      hostKeys.signing,
      { head: last, marks: last.marks },
      now,
      signal,
    );
    for (const tenant of tenants) {
      signal.throwIfAborted();
      const order = rotation(log, tenant);
      const key = await generateKey(algorithmOf(world, order, writer.time), vaults.of(tenant).seal);
      const { error, entry } = execute(world, order, writer.time, key);
      if (error || !entry) {
        throw new LatchlogError("internal", `cannot replace the JWT key of ${tenant}: ${error?.message}`);
      }
      await writer.append(writer.time, [entry.json]);
      newKeys.push({ tenant, kid: key.publicKey.kid });
    }
    await writer.prove(writer.time);
  }
  return newKeys;
}

/** Replays the key managers alone, because a restore is not given the operator's own actors. */
async function loadKeyManagers(log: PartitionLog, last: Commit, signal: AbortSignal): Promise<World> {
  const [store, registry] = [new Store(), new Registry([keyManager])];
  const base = baseOf(last.marks);
  if (base !== undefined) {
    await readImage(log, base, ({ actor, tenant, shard }) => {
      if (actor !== keyManager.name) return undefined;
      const table = store.open(keyManager, tenant, shard);
      return { actor: keyManager, put: (row) => store.put(table, row.key, row) };
    });
  }
  const reader = log.read(base?.ref.at);
  try {
    for await (const commits of reader.upTo(last.counter)) {
      signal.throwIfAborted();
      for (const { entries, time } of commits) {
        for (const entry of entries) {
          const events = entry.events.filter(({ actor = entry.actor }) => actor === keyManager.name);
          evolve(store, registry, entry, events, time);
        }
      }
    }
  } finally {
    reader.close();
  }
  return { store, registry, router: new Router(log.deployment.layout) };
}

function rotation({ partition }: PartitionLog, tenant: string): Order {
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

function algorithmOf(world: World, order: Order, now: number): PublicJwk["alg"] {
  return new ShardContext(world, order, now, undefined).stateOf(keyManager)?.active.publicKey.alg ?? "RS256";
}
