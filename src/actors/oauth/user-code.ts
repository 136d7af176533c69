import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command, keyed, query } from "../../engine/model/command.js";
import { accept } from "../../engine/model/decision.js";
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

/** Normalises a typed code. Case, character width, dashes and spaces are ignored (RFC 8628, section 6.1). */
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

/** Reserves a code. It is refused with `already_exists` if the code is in use. */
const reserve = command.create({
  input: z.strictObject({
    code: typedCode,
    deviceId: actorKey,
    ttlSeconds: lifetime(600, authLimits.approvalSeconds),
  }),
  decide: ({ deviceId, ttlSeconds }, { now }) =>
    accept(userCodeEvents.Reserved({ deviceId, expiresAt: secondsAfter(now, ttlSeconds) })),
});

/** Looks up a code. It does not limit guesses. The client library does that with a `rateWindow`. */
const find = query({
  input: z.strictObject({ code: typedCode }),
  read: ({ deviceId }: UserCodeState) => ({ deviceId }),
});

/** Maps the code that a user types to a `deviceCode`, which may be in any shard. The key is an HMAC of the code. */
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
