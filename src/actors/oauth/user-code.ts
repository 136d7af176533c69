import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept } from "../../engine/model/decision.js";
import { keyed } from "../../engine/model/keyed.js";
import type { Vault } from "../../engine/model/vault.js";
import { userCodeEvents } from "../../events/oauth/user-code.js";
import { actorKey } from "../shared/fields.js";
import { scratch } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { lifetime, secondsAfter } from "../shared/one-time.js";

export interface UserCodeState {
  readonly status: "reserved";
  readonly deviceId: string;
  readonly expiresAt: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: { absent: { on: { Reserved: "reserved" } }, reserved: { type: "final" } },
});

/** As people type it: in any case or width, with any dashes and spaces or none (RFC 8628, section 6.1). */
export const typedCode = z
  .string()
  .max(64)
  .overwrite((code) =>
    code
      .normalize("NFKC")
      .replace(/[^\p{L}\p{N}]/gu, "")
      .toUpperCase(),
  )
  .regex(/^[A-Z0-9]{6,16}$/, "expected 6 to 16 letters and digits");

function keyOf({ code }: { code: string }, mac: Vault["mac"]): string {
  return mac(`userCode ${code}`);
}

/** A code that is taken is `already_exists`. */
const reserve = command.create({
  input: z.strictObject({
    code: typedCode,
    deviceId: actorKey,
    ttlSeconds: lifetime(600, authLimits.approvalSeconds),
  }),
  decide: ({ deviceId, ttlSeconds }, { now }) =>
    accept(userCodeEvents.Reserved({ deviceId, expiresAt: secondsAfter(now, ttlSeconds) })),
});

/** It counts no guesses. The typed calls do that, in a `rateWindow`. */
const find = query({
  input: z.strictObject({ code: typedCode }),
  read: ({ deviceId }: UserCodeState) => ({ deviceId }),
});

/** Leads from the code that a user types to a `deviceCode` in any shard. Its key is an HMAC of the code. */
export const userCode = defineActor({
  events: userCodeEvents,
  group: scratch,
  per: "key",
  voidOnRestore: true,
  lifecycle,
  create: { Reserved: (reservation) => reservation },
  expiresAt: (reservation: UserCodeState) => reservation.expiresAt,
  commands: { reserve: keyed(keyOf, reserve), find: keyed(keyOf, find) },
});
