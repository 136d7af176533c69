// An identity directory on the record store: identities, their namespaces, machines and wallets, and freezing.
//
//   latchlog serve --actors examples/identity-directory.ts
//
// Hosts load the families and the reaction from this file. A service uses `new Directory(latch.records())`.
import { randomUUID } from "node:crypto";
import {
  defineFamily,
  defineReaction,
  type RecordBatch,
  type RecordReads,
  type Records,
  RefusedError,
  readyFamilies,
  recordIn,
  records,
} from "latchlog";
import { z } from "zod";

const [byId, byPair] = [z.tuple([z.uuid()]), z.tuple([z.uuid(), z.uuid()])];

const machine = z.object({
  identityId: z.uuid(),
  namespaceId: z.uuid(),
  name: z.string().max(100),
  publicKey: z.instanceof(Uint8Array),
  enrolledAt: z.date(),
});
type Machine = z.infer<typeof machine>;
type NewMachine = Pick<Machine, "name" | "publicKey">;

// Built-in families, with schemas added.
export const identities = defineFamily({
  name: "identities",
  key: byId,
  value: z.object({ status: z.enum(["active", "frozen"]), namespaceId: z.uuid(), createdAt: z.date() }),
});
export const namespaces = defineFamily({
  name: "namespaces",
  key: byId,
  value: z.object({ ownerId: z.uuid() }),
});
export const memberships = defineFamily({
  name: "identity_namespace_memberships",
  key: byPair,
  value: z.object({ role: z.enum(["owner", "member"]) }),
});
export const machines = defineFamily({ name: "machine_keys", key: byId, value: machine });
export const machinesByIdentity = defineFamily({
  name: "machine_keys_by_identity",
  key: byPair,
  value: z.null(),
});
export const wallets = defineFamily({
  name: "wallet_credentials",
  key: z.tuple([z.string().regex(/^0x[0-9a-f]{40}$/)]),
  value: z.object({ identityId: z.uuid() }),
});

// Built-in families, used unchanged.
const { machine_keys_by_namespace, namespaces_by_identity, wallet_credentials_by_identity } = readyFamilies;

/**
 * A custom family that acts as an outbox. Each record is written in the same batch as the freeze that it
 * announces.
 */
export const freezes = defineFamily({
  name: "identity_freezes",
  key: byId,
  value: z.object({ namespaceId: z.uuid(), reason: z.string().min(1).max(200) }),
  ttlSeconds: 86_400,
});

/** Hosts run this reaction from the log, so a freeze reaches the feed even if a process crashes. */
export const announceFreezes = defineReaction({
  name: "announceFreezes",
  actor: records,
  on: {
    async Put(put, { send }) {
      const freeze = recordIn(freezes, put);
      if (freeze === undefined) return;
      const reply = await send({
        actor: "revocationFeed",
        key: freeze.value.namespaceId,
        command: "publish",
        data: { type: "identity.frozen", subject: freeze.key[0], reason: freeze.value.reason },
        remember: "24h",
      });
      // A reaction that throws is tried again, and shows in `latchlog status` meanwhile.
      if (!reply.ok) throw new Error(reply.error.message);
    },
  },
});

export class Directory {
  constructor(private readonly store: Records) {}

  /** Writes seven records atomically. */
  async register(first: NewMachine): Promise<{ identityId: string; namespaceId: string; machineId: string }> {
    const [identityId, namespaceId] = [randomUUID(), randomUUID()];
    const batch = this.store
      .batch()
      .put(
        identities,
        identityId,
        { status: "active", namespaceId, createdAt: new Date() },
        { ifAbsent: true },
      )
      .put(namespaces, namespaceId, { ownerId: identityId }, { ifAbsent: true })
      .put(namespaces_by_identity, [identityId, namespaceId], null)
      .put(memberships, [identityId, namespaceId], { role: "owner" });
    const machineId = addMachine(batch, { ...first, identityId, namespaceId });
    await batch.commit();
    return { identityId, namespaceId, machineId };
  }

  async enrol(identityId: string, another: NewMachine): Promise<string> {
    const { batch, namespaceId } = await this.whileActive(identityId);
    const machineId = addMachine(batch, { ...another, identityId, namespaceId });
    await batch.commit();
    return machineId;
  }

  /** Returns false if the address is already claimed. The loser of a race leaves no index entry. */
  async claimWallet(identityId: string, spelt: string): Promise<boolean> {
    const address = spelt.toLowerCase();
    const { batch } = await this.whileActive(identityId);
    batch.put(wallets, address, { identityId }, { ifAbsent: true });
    batch.put(wallet_credentials_by_identity, [identityId, address], null);
    return batch.commit().then(() => true, falseOnConflictIn(wallets.name));
  }

  /** Freezes an identity. Repeating the call changes nothing. */
  async freeze(identityId: string, reason: string): Promise<void> {
    const { value, revision } = await this.store.get(identities, identityId);
    if (value.status === "frozen") return;
    const frozen = await this.store
      .batch()
      .put(identities, identityId, { ...value, status: "frozen" }, { ifRevision: revision })
      .put(freezes, identityId, { namespaceId: value.namespaceId, reason })
      .commit()
      .then(() => true, falseOnConflictIn(identities.name));
    if (!frozen) await this.freeze(identityId, reason);
  }

  /** Starts a batch that is refused if the identity is frozen between this read and the commit. */
  private async whileActive(identityId: string): Promise<{ batch: RecordBatch; namespaceId: string }> {
    const { value, revision } = await this.store.get(identities, identityId);
    if (value.status !== "active") throw new Error(`the identity ${identityId} is frozen`);
    const batch = this.store.batch().check(identities, identityId, { ifRevision: revision });
    return { batch, namespaceId: value.namespaceId };
  }
}

/** Lists an identity's machines, from the host or from a follower of `machines` and `machinesByIdentity`. */
export async function machinesOf(reads: RecordReads, identityId: string): Promise<Machine[]> {
  const found: Machine[] = [];
  for await (const { key } of reads.all(machinesByIdentity, { prefix: [identityId] })) {
    found.push((await reads.get(machines, key[1])).value);
  }
  return found;
}

function addMachine(batch: RecordBatch, fields: Omit<Machine, "enrolledAt">): string {
  const machineId = randomUUID();
  batch
    .put(machines, machineId, { ...fields, enrolledAt: new Date() }, { ifAbsent: true })
    .put(machinesByIdentity, [fields.identityId, machineId], null)
    .put(machine_keys_by_namespace, [fields.namespaceId, machineId], null);
  return machineId;
}

function falseOnConflictIn(family: string): (error: unknown) => false {
  return (error) => {
    if (error instanceof RefusedError && error.code === "conflict" && error.details?.family === family)
      return false;
    throw error;
  };
}
