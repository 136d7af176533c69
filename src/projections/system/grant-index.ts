import { adminCaller, type GrantRule, grants, grantsTenant } from "../../actors/system/grants.js";
import { defineProjection } from "../../engine/model/projection.js";

export interface Grant {
  readonly caller: string;
  readonly rules: readonly GrantRule[];
}

type Rule = Record<keyof GrantRule, ReadonlySet<string>>;
type RulesByCaller = Map<string, readonly Rule[]>;

/**
 * A projection of the commands that each caller may send. A host consults it for every command, and checks
 * its freshness itself.
 */
export const grantIndex = defineProjection({
  name: "grantIndex",
  initial: (): RulesByCaller => new Map(),
  folds: (fold) => [
    fold(grants, {
      on: {
        Put: put,
        Removed(callers, _, { tenant, key }) {
          if (tenant === grantsTenant) callers.delete(key);
        },
      },
      seed: put,
    }),
  ],
  reads: (callers) => ({
    allows(caller: string, tenant: string, actor: string, command: string): boolean {
      if (caller === adminCaller) return true;
      return callers.get(caller)?.some((rule) => covers(rule, tenant, actor, command)) ?? false;
    },

    /** Lists each caller's rules, in order of caller name. */
    list: (): Grant[] =>
      [...callers]
        .sort(([a], [b]) => (a < b ? -1 : 1))
        .map(([caller, rules]) => ({ caller, rules: rules.map(asLists) })),
  }),
});

function put(
  callers: RulesByCaller,
  { rules }: Pick<Grant, "rules">,
  { tenant, key }: { tenant: string; key: string },
): void {
  if (tenant === grantsTenant) callers.set(key, rules.map(asSets));
}

function covers(
  { tenants, actors, commands }: Rule,
  tenant: string,
  actor: string,
  command: string,
): boolean {
  return (
    (tenants.has(tenant) || tenants.has("*")) &&
    // The wildcard excludes the `grants` actor, because a caller who can change grants can do anything.
    (actors.has(actor) || (actors.has("*") && actor !== grants.name)) &&
    (commands.has(command) || commands.has("*"))
  );
}

function asSets({ tenants, actors, commands }: GrantRule): Rule {
  return { tenants: new Set(tenants), actors: new Set(actors), commands: new Set(commands) };
}

function asLists({ tenants, actors, commands }: Rule): GrantRule {
  return { tenants: [...tenants], actors: [...actors], commands: [...commands] };
}
