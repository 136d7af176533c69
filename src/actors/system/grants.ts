import { isDeepStrictEqual } from "node:util";
import { createMachine } from "xstate";
import { z } from "zod";
import { limits } from "../../engine/base/limits.js";
import { callerName, describeIssues } from "../../engine/base/schemas.js";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { grantsEvents } from "../../events/system/grants.js";
import { signingLimits } from "../../signing/limits.js";
import { noInput } from "../shared/fields.js";
import { control } from "../shared/groups.js";

const { Put, Removed } = grantsEvents;

/** The caller that may send any command. */
export const adminCaller = "admin";

/** Grants apply to the whole deployment, so they are all stored in this tenant. */
export const grantsTenant = "default";

/** Allows every combination of the listed tenants, actors and commands. `*` matches any name. */
export interface GrantRule {
  readonly tenants: readonly string[];
  readonly actors: readonly string[];
  readonly commands: readonly string[];
}

export interface GrantsState {
  readonly status: "granted";
  readonly rules: readonly GrantRule[];
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Put: "granted" } },
    granted: { on: { Put: "granted", Removed: "absent" } },
  },
});

const listOf = (item: z.ZodString): z.ZodArray<z.ZodString> =>
  z.array(item).min(1).max(signingLimits.listItems);
const names = listOf(z.string().regex(/^(\*|[a-z][A-Za-z0-9]{0,63})$/, 'expected a name, or "*" alone'));
const tenants = listOf(z.string().min(1).max(limits.tenantChars));

const put = command.upsert({
  input: z.strictObject({
    rules: z.array(z.strictObject({ tenants, actors: names, commands: names })).max(signingLimits.listItems),
  }),
  decide(existing: GrantsState | undefined, { rules }, { tenant, key }) {
    if (tenant !== grantsTenant) {
      return refuse("wrong_tenant", `grants hold for the whole deployment; put them in "${grantsTenant}"`);
    }
    const { error } = callerName.safeParse(key);
    if (error !== undefined) return refuse("invalid_key", describeIssues(error, "key"));
    if (key === adminCaller) return refuse("invalid_key", `key: ${adminCaller} always has every grant`);
    return isDeepStrictEqual(existing?.rules, rules) ? accept() : accept(Put({ rules }));
  },
});

const remove = command({ input: noInput, decide: (_: GrantsState) => accept(Removed({})) });

/** The commands that a caller may send. The key is the caller's name. */
export const grants = defineActor({
  events: grantsEvents,
  group: control,
  per: "key",
  lifecycle,
  create: { Put: ({ rules }) => ({ rules }) },
  evolve: { Put: (_: GrantsState, { rules }) => ({ rules }) },
  commands: { put, remove },
});
