import type { z } from "zod";
import { LatchlogError, quote } from "../base/errors.js";
import { copyOf } from "./user-code/copy.js";
import { synchronous } from "./user-code/synchronous.js";

/** An event that a command handler returns. `key` is set only if the event is not for the command's own key. */
export interface Event<Type extends string = string, Data = unknown> {
  readonly actor: string;
  readonly type: Type;
  readonly data: Data;
  readonly key?: string;
}

interface Upcaster {
  upcast(older: unknown): unknown;
}

/** An event's current schema, with the upcasters that convert its older versions. */
export class Versions<Schema extends z.ZodType = z.ZodType> {
  constructor(
    readonly schema: Schema,
    readonly upcasters: readonly Upcaster[],
  ) {}

  /** Adds the next version. Stored events stay as they are, and are upcast as they are read. */
  next<Next extends z.ZodType>(
    schema: Next,
    upcast: (older: z.output<Schema>) => z.output<Next>,
  ): Versions<Next> {
    return new Versions(schema, [...this.upcasters, { upcast }]);
  }
}

/** Declares the versions of an event whose schema has changed: `versions(first).next(second, upcast)`. */
export function versions<Schema extends z.ZodType>(first: Schema): Versions<Schema> {
  return new Versions(first, []);
}

export type EventSchemas = Record<string, z.ZodType | Versions>;

type Current<Declared> = Declared extends { upcasters: unknown; schema: infer Schema } ? Schema : Declared;

export type EventData<Schemas extends EventSchemas, Type extends keyof Schemas> = z.output<
  Current<Schemas[Type]>
>;

/** The names, versions and schemas of one actor type's events. */
export class EventCatalog<Schemas extends EventSchemas = EventSchemas> {
  readonly types = new Map<string, Versions>();

  constructor(
    readonly actor: string,
    readonly schemas: Schemas,
  ) {
    for (const [type, declared] of Object.entries(schemas)) {
      this.types.set(type, "upcasters" in declared ? declared : versions(declared));
    }
  }

  /**
   * Upcasts stored data to the current version. Throws `unknown_event` for a type or version that this code does
   * not know, so that an event written by newer code is never skipped.
   */
  upcast(type: string, version: number, data: unknown): unknown {
    const upcasters = this.types.get(type)?.upcasters;
    if (upcasters === undefined || !(version >= 1 && version <= upcasters.length + 1)) {
      throw new LatchlogError(
        "unknown_event",
        `${this.actor} has no event ${quote(type)} of version ${version}; upgrade this program`,
      );
    }
    if (version > upcasters.length) return data;
    // Copy the data first, because an upcaster may change its argument and the same event may be upcast again.
    return upcasters
      .slice(version - 1)
      .reduce((older, step) => synchronous(step.upcast(older), this.actor, "upcaster"), copyOf(data));
  }
}

/** A factory function for each event type, with the actor's event catalogue as `vocabulary`. */
export type Events<Schemas extends EventSchemas> = {
  readonly [Type in keyof Schemas & string]: (data: z.input<Current<Schemas[Type]>>) => Event<Type>;
} & { readonly vocabulary: EventCatalog<Schemas> };

/** Declares an actor's name and the schema of each of its events. */
export function defineEvents<const Schemas extends EventSchemas>(
  actor: string,
  schemas: Schemas,
): Events<Schemas>;
export function defineEvents(actor: string, schemas: EventSchemas): Record<string, unknown> {
  assertName(actor, "actor", /^[a-z]/, "apiKey");
  const events: Record<string, unknown> = { vocabulary: new EventCatalog(actor, schemas) };
  for (const type of Object.keys(schemas)) {
    assertName(type, "event", /^[A-Z]/, "Revoked");
    events[type] = (data: unknown): Event => ({ actor, type, data });
  }
  return events;
}

/** Addresses an event to another key in the command's shard. */
export function to(key: string, event: Event): Event {
  return { ...event, key };
}

export function assertName(name: string, kind: string, firstLetter: RegExp, example: string): void {
  if (firstLetter.test(name) && /^[A-Za-z0-9]{1,64}$/.test(name)) return;
  throw new LatchlogError(
    "invalid_definition",
    `${quote(name)} is no ${kind} name: use up to 64 letters and digits, in the manner of "${example}"`,
  );
}
