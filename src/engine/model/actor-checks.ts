import { LatchlogError } from "../base/errors.js";
import type { Actor } from "./actor.js";
import { assertName } from "./events.js";

/** Finds, when an actor is defined, the mistakes that would otherwise surface in production. */
export function assertValidActor(actor: Actor): void {
  for (const name of Object.keys(actor.commands)) assertName(name, "command", /^[a-z]/, "revoke");
  const problem = placementProblem(actor) ?? stateProblem(actor) ?? commandProblem(actor);
  if (problem !== undefined) throw new LatchlogError("invalid_definition", `${actor.name} ${problem}`);
}

function placementProblem({ per, group, idType, indexes, ordered }: Actor): string | undefined {
  if (per !== "key" && per !== "tenant" && per !== "shard") return 'needs per: "key", "tenant" or "shard"';
  if (per === "tenant" && group.placement !== "tenant") {
    return `is a singleton, which the ${group.placement} group "${group.name}" would split`;
  }
  if (group.placement === "hashed" && (per === "shard" || Object.keys(indexes).length > 0)) {
    return `spans keys, but in the hashed group "${group.name}" each key stands alone`;
  }
  if (ordered && (per !== "shard" || group.placement !== "tenant")) {
    return 'is ordered, so it needs per: "shard", and a group that keeps a tenant\'s rows together';
  }
  if (idType === undefined) return undefined;
  if (group.placement !== "sharded") return "has an idType, but no keys in a sharded group";
  return /^[a-z]{3}$/.test(idType) ? undefined : "needs an idType of three lower-case letters";
}

function stateProblem(actor: Actor): string | undefined {
  const { lifecycle, vocabulary, create, evolve } = actor;
  if (!Number.isInteger(actor.version) || actor.version < 1) return "needs a whole version, from 1";
  const { mostKeys = 1 } = actor;
  if (!Number.isInteger(mostKeys) || mostKeys < 1) return "needs a whole mostKeys, from 1";
  const unknownType = [...Object.keys(create), ...Object.keys(evolve)].find(
    (type) => !vocabulary.types.has(type),
  );
  if (unknownType !== undefined) return `handles ${unknownType}, which is not one of its events`;
  if (actor.per === "shard" || actor.initial !== undefined) return undefined;
  for (const [type, next] of lifecycle.steps.get(lifecycle.initial) ?? []) {
    if (next !== lifecycle.initial && create[type] === undefined) {
      return `can begin with ${type}, so it needs create.${type} or an initial state`;
    }
  }
  return undefined;
}

function commandProblem({ per, group, idType, initial, commands }: Actor): string | undefined {
  for (const [name, command] of Object.entries(commands)) {
    if (command.kind === "create" && (per === "shard" || initial !== undefined)) {
      return `always exists, so ${name} cannot create it`;
    }
    if (group.placement === "sharded" && per === "shard" && command.shardBy === undefined) {
      return `is sharded, so ${name} needs shardBy`;
    }
    if (group.placement === "sharded" && per === "shard" && command.prepare) {
      return `has rows in many shards, so ${name} must be able to decide without a prepare step`;
    }
    if (command.keyedBy && (per !== "key" || idType !== undefined || !command.directOnly)) {
      return `makes the key of ${name} itself, so it needs keys that are not IDs, and directOnly`;
    }
  }
  return undefined;
}
