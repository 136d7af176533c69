import { LatchlogError } from "../base/errors.js";
import type { AuditAttributes } from "./decision.js";
import { assertName, type EventData } from "./events.js";
import type { Registry } from "./registry.js";
import type { Topology } from "./sharding/shard-plan.js";
import type { Actor, Bivariant, EventMetadata, FollowUp, FollowUpReply } from "./types.js";
import type { Sealed } from "./vault.js";

/**
 * An event's position in its partition: the number of times that the log had been restored, the commit's counter,
 * and the event's index in the commit. Compared from left to right, positions always increase, even after a
 * restore has shortened the log.
 */
export type LogOrder = readonly [restores: number, counter: number, index: number];

/** The context that a reaction's handler receives with each event. */
export interface ReactionContext extends EventMetadata {
  /**
   * The event's partition and position. A receiver that stores the last `order` of each partition can detect a
   * duplicate, however late it arrives.
   */
  readonly place: { readonly partition: string; readonly order: LogOrder };
  /** The audit attributes of the command that produced the event. */
  readonly audit: AuditAttributes | undefined;
  /**
   * An idempotency key for external effects. It identifies this event and reaction, and is the same on every
   * attempt.
   */
  readonly id: string;
  /** Aborted when this host loses the partition. */
  readonly signal: AbortSignal;
  readonly topology: Topology;
  /**
   * Sends a command and resolves to its outcome, which may be a refusal. It rejects if the outcome is not yet
   * known. The command's ID is derived from the event and the command, so a retry is deduplicated for as long as
   * the partition keeps that ID.
   */
  send(command: FollowUp): Promise<FollowUpReply>;
  /** Destroys a sealed value's data key. The encrypted value stays in the log, but can never be decrypted again. */
  erase(value: Sealed): Promise<void>;
}

type Handler<Data, Out = unknown> = Bivariant<[data: Data, context: ReactionContext], Out>;

/** Handlers that run after one actor type's events are committed. Create one with `defineReaction`. */
export interface Reaction {
  readonly name: string;
  readonly actor: Actor;
  readonly on: Partial<Record<string, Handler<unknown>>>;
  readonly flush?: Handler<readonly unknown[]> | undefined;
}

type SchemasOf<A extends Actor> = A["vocabulary"]["schemas"];

/**
 * Defines a reaction. Its handlers run in log order on the host that owns the partition, after each event is
 * committed. A handler that throws is retried until it succeeds. Progress is stored in the log, so the most
 * recent handlers may run again after a crash. Replays and rebuilds do not run handlers. A newly added reaction
 * starts at the next event.
 *
 * With `flush`, the handlers only return items. `flush` then receives one tenant's waiting items as an ordered
 * batch, with the context of the last item. A burst of events then needs a few commands instead of one for each
 * event.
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

/**
 * Checks a host's reactions. Their names must be unique, because progress is stored by name. Their actors must be
 * registered, because a reaction reads its actor's log.
 */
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
