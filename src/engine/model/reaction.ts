import { LatchlogError } from "../base/errors.js";
import type { AuditAttributes } from "./decision.js";
import { assertName, type EventData } from "./events.js";
import type { Registry } from "./registry.js";
import type { Topology } from "./sharding/shard-plan.js";
import type { Actor, Bivariant, EventMetadata, FollowUp, FollowUpReply } from "./types.js";
import type { Sealed } from "./vault.js";

/**
 * The restores that a log had been through, the commit's counter, and the event's index in the commit.
 * Compared from the left, it only grows within a partition, also where a restore has cut the log short.
 */
export type LogOrder = readonly [restores: number, counter: number, index: number];

export interface ReactionContext extends EventMetadata {
  /** A receiver that keeps the last `order` of each partition knows a repeat however late it comes. */
  readonly place: { readonly partition: string; readonly order: LogOrder };
  /** What the command's handler put in the event's audit entry. */
  readonly audit: AuditAttributes | undefined;
  /** Names this event for this reaction, the same at every attempt: an idempotency key for outside effects. */
  readonly id: string;
  /** Aborted when this host loses the partition. */
  readonly signal: AbortSignal;
  readonly topology: Topology;
  /**
   * Resolves to the command's outcome, a refusal included, and rejects if there is none yet. Its ID derives
   * from the event and the command, so a second attempt is a repeat for as long as IDs are remembered.
   */
  send(command: FollowUp): Promise<FollowUpReply>;
  /** Destroys a sealed value's data key. The log keeps the value, and nobody can ever open it. */
  erase(value: Sealed): Promise<void>;
}

type Handler<Data, Out = unknown> = Bivariant<[data: Data, context: ReactionContext], Out>;

/** What committed events of one actor type lead to. Make one with `defineReaction`. */
export interface Reaction {
  readonly name: string;
  readonly actor: Actor;
  readonly on: Partial<Record<string, Handler<unknown>>>;
  readonly flush?: Handler<readonly unknown[]> | undefined;
}

type SchemasOf<A extends Actor> = A["vocabulary"]["schemas"];

/**
 * A handler runs after its event is committed, on the host that owns the partition, in the log's order.
 * Progress is kept in the log. One that throws is tried again until it succeeds, and after a crash the
 * last ones may run again; a replay or a rebuild runs none. A new reaction begins with the next event.
 *
 * With `flush`, handlers only make items. It gets those of one tenant, in order and as many as have piled
 * up, with the context of the last. So a burst of events costs a few commands, and not one for each.
 */
export function defineReaction<A extends Actor, Item = unknown>(spec: {
  readonly name: string;
  readonly actor: A;
  readonly on: { readonly [T in keyof SchemasOf<A>]?: Handler<EventData<SchemasOf<A>, T>, Item> };
  readonly flush?: Handler<readonly Awaited<Item>[]>;
}): Reaction;
export function defineReaction({ name, actor, on, flush }: Reaction): Reaction {
  assertName(name, "reaction", /^[a-z]/, "signOut");
  const unknownType = Object.keys(on).find((type) => !actor.vocabulary.types.has(type));
  if (unknownType === undefined) return { name, actor, on, flush };
  throw new LatchlogError(
    "invalid_definition",
    `${name} reacts to ${unknownType}, which ${actor.name} lacks`,
  );
}

/** Progress is kept by name, and events are read from a log that the host must serve. */
export function assertReactions(reactions: readonly Reaction[], registry: Registry): void {
  for (const [index, { name, actor }] of reactions.entries()) {
    if (reactions.findIndex((other) => other.name === name) !== index) {
      throw new LatchlogError("invalid_definition", `two reactions are named ${name}`);
    }
    if (!registry.actors.has(actor.name)) {
      throw new LatchlogError(
        "invalid_definition",
        `${name} reacts to ${actor.name}, which is not among the actors`,
      );
    }
  }
}
