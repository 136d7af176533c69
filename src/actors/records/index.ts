import { createMachine } from "xstate";
import { z } from "zod";
import { LatchlogError, quote } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { type Decision, type Refused, refuse } from "../../engine/model/decision.js";
import type { Rows } from "../../engine/model/rows.js";
import { assumePure } from "../../engine/model/user-code/isolate.js";
import { type PutData, recordsEvents } from "../../events/records/records.js";
import { noInput } from "../shared/fields.js";
import { recordStore } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import {
  type BatchResult,
  decideBatch,
  deleteInput,
  type Op,
  op,
  putInput,
  recordAddress,
  revisionRow,
  validateOps,
} from "./batch.js";
import { familiesWith } from "./built-in-families.js";
import { assertSendable } from "./checks.js";
import type { Family } from "./family.js";
import { rowKeyOf, toWireKey } from "./keys.js";
import { pageOf, type RecordRow, scanInput, toWireScan } from "./scan.js";

type Store = Rows<RecordRow>;

const lifecycle = createMachine({
  initial: "keeping",
  states: { keeping: { on: { Put: "keeping", Deleted: "keeping" } } },
});

/** Refusals with these codes are not logged, so a secret that was sent unencrypted leaves no trace in the log. */
const malformedCodes = [
  "unknown_family",
  "invalid_input",
  "invalid_key",
  "invalid_value",
  "not_encrypted",
  "too_large",
];

/**
 * Builds the records actor for a host that has custom families as well as the built-in ones. Only decisions
 * depend on the families. Events are self-contained, so any reader can replay any family.
 */
export function recordsWith(custom: readonly Family[] = []) {
  const families = familiesWith(custom);

  function familyOf(name: string, field: string): Family {
    const family = families.get(name);
    if (family !== undefined) return family;
    const remedy = "give hosts its definition; the `families` command lists theirs";
    throw new LatchlogError("unknown_family", `${field}: there is no ${quote(name)}; ${remedy}`);
  }

  function write(store: Store, ops: Op[], now: number, at: (index: number) => string): Decision<BatchResult> {
    return refuseIfMalformed(() => decideBatch(store, validateOps(ops, familyOf, at), now));
  }

  function find(store: Store, { family, key }: z.infer<typeof recordAddress>): RecordRow | undefined {
    return store.get(rowKeyOf(familyOf(family, "data.family").name, toWireKey(key, "data.key")));
  }

  const commands = {
    batch: command({
      input: z.strictObject({ ops: z.array(op) }),
      beforeSending(data) {
        const ops: unknown[] = isRecord(data) && Array.isArray(data.ops) ? data.ops : [];
        for (const [index, each] of ops.entries()) assertSendable(each, `data.ops[${index}]`);
      },
      decide: (store: Store, { ops }, { now }) => write(store, ops, now, (index) => `data.ops[${index}]`),
    }),
    put: command({
      input: putInput,
      beforeSending: (data) => assertSendable(data, "data"),
      decide: (store: Store, put, { now }) => write(store, [{ op: "put", ...put }], now, () => "data"),
    }),
    delete: command({
      input: deleteInput,
      decide: (store: Store, target, { now }) =>
        write(store, [{ op: "delete", ...target }], now, () => "data"),
    }),
    get: query({
      input: recordAddress,
      read: (store: Store, target) =>
        refuseIfMalformed(
          () => find(store, target) ?? refuse("not_found", `no such record in ${target.family}`),
        ),
    }),
    exists: query({
      input: recordAddress,
      read: (store: Store, target) =>
        refuseIfMalformed(() => ({ exists: find(store, target) !== undefined })),
    }),
    scan: query({
      input: scanInput,
      read: (store: Store, scan) =>
        refuseIfMalformed(() =>
          pageOf(store, toWireScan({ ...scan, family: familyOf(scan.family, "data.family").name })),
        ),
    }),
    families: query({
      input: noInput,
      read: (_: Store) => ({
        families: Array.from(families.values(), ({ name, ttlSeconds, secret }) => ({
          name,
          ttlSeconds,
          secret,
        })),
      }),
    }),
  };

  const actor = defineActor({
    events: recordsEvents,
    group: recordStore,
    per: "shard",
    ordered: true,
    mostKeys: authLimits.records,
    unaudited: malformedCodes,
    lifecycle,
    evolve: {
      Put(store, put) {
        const { family, key, revision, expiresAt } = put;
        store.set(rowKeyOf(family, key), recordRowOf(put), expiresAt);
        if (store.get(revisionRow)?.revision !== revision) store.set(revisionRow, { value: null, revision });
      },
      Deleted: (store, { family, key }) => store.delete(rowKeyOf(family, key)),
    },
    commands,
  });
  return assumePure(actor);
}

/** A tenant's record store. It holds families of ordered key-value pairs, and changes them in atomic batches. */
export const records = recordsWith();

export function recordRowOf({ value, revision, expiresAt }: PutData): RecordRow {
  return expiresAt === undefined ? { value, revision } : { value, revision, expiresAt };
}

/** Turns validation errors into refusals. The validation code throws because clients use it too. */
function refuseIfMalformed<Result>(handler: () => Result): Result | Refused {
  try {
    return handler();
  } catch (error) {
    if (error instanceof LatchlogError && malformedCodes.includes(error.code))
      return refuse(error.code, error.message);
    throw error;
  }
}
