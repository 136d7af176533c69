import { LatchlogError, quote } from "../base/errors.js";
import type { Group } from "./group.js";
import type { Index } from "./rows.js";
import { isShardPlanActor, shardPlanActorOf } from "./sharding/shard-plan-actor.js";
import type { Actor, Command } from "./types.js";

/** The actor types that one process knows. */
export class Registry {
  readonly actors = new Map<string, Actor>();
  readonly groups = new Map<string, Group>();
  private readonly actorsByIndex = new Map<Index, Actor>();

  constructor(actors: Iterable<Actor> = []) {
    for (const actor of actors) this.add(actor);
  }

  add(actor: Actor): void {
    const known = this.actors.get(actor.name);
    if (known === actor) return;
    if (known !== undefined) throw invalidDefinition(`two actors are named ${actor.name}`);
    const group = this.groups.get(actor.group.name) ?? actor.group;
    if (
      group.placement !== actor.group.placement ||
      group.retentionSeconds !== actor.group.retentionSeconds
    ) {
      throw invalidDefinition(
        `${actor.name} defines the group "${group.name}" differently from another actor`,
      );
    }
    for (const index of Object.values(actor.indexes)) {
      const other = this.actorsByIndex.get(index);
      if (other !== undefined)
        throw invalidDefinition(`${actor.name} and ${other.name} share an index; make one for each`);
      this.actorsByIndex.set(index, actor);
    }
    this.actors.set(actor.name, actor);
    this.groups.set(group.name, group);
    if (group.placement === "sharded") this.actors.set(shardPlanActorOf(group).name, shardPlanActorOf(group));
  }

  /** The registered actors, without the shard plan actors that the engine adds. */
  get defined(): Actor[] {
    return [...this.actors.values()].filter((actor) => !isShardPlanActor(actor));
  }

  actor(name: string): Actor {
    const actor = this.actors.get(name);
    if (actor !== undefined) return actor;
    const known = this.defined.map((each) => each.name).join(", ");
    throw new LatchlogError("unknown_actor", `actor: there is no ${quote(name)}; there are ${known}`);
  }

  actorOfIndex(index: Index): Actor {
    const actor = this.actorsByIndex.get(index);
    if (actor === undefined)
      throw invalidDefinition("a handler uses an index that no actor lists under `indexes`");
    return actor;
  }
}

/** Looks up a command that callers may send. Throws `unknown_command` if it does not exist or is internal. */
export function commandOf(actor: Actor, name: string): Command {
  const command = Object.hasOwn(actor.commands, name) ? actor.commands[name] : undefined;
  if (command !== undefined && !command.internal) return command;
  const known = Object.keys(actor.commands).filter((other) => !actor.commands[other]?.internal);
  throw new LatchlogError(
    "unknown_command",
    `command: ${actor.name} has no ${quote(name)}; it has ${known.join(", ")}`,
  );
}

function invalidDefinition(message: string): LatchlogError {
  return new LatchlogError("invalid_definition", message);
}
