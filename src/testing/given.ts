import type { Event } from "../engine/model/events.js";
import type { Projection, Reads } from "../engine/model/projection.js";
import type { Actor } from "../engine/model/types.js";
import { InMemoryHost, type TimedEntry } from "./in-memory-host.js";
import { type ProjectOptions, project, type Snapshot } from "./project.js";
import { type Cast, Story } from "./story.js";

/** The default start time of a scenario's clock: 2030-01-01T00:00:00Z. */
export const startTime = Date.UTC(2030, 0, 1);

export interface ScenarioOptions {
  /** Other actors that the handlers under test read or change. */
  readonly actors?: readonly Actor[];
  readonly now?: number;
}

/**
 * An in-memory test fixture with actors, a clock and a log. It executes commands with the same code as a real
 * host.
 */
export class Scenario {
  private readonly host: InMemoryHost;

  constructor({ actors = [], now = startTime }: ScenarioOptions = {}) {
    this.host = new InMemoryHost(now);
    for (const actor of actors) this.host.registry.add(actor);
  }

  get now(): number {
    return this.host.now;
  }

  /** The audit log so far. */
  get entries(): readonly TimedEntry[] {
    return this.host.entries;
  }

  /** Starts a given-when-then test of one key of an actor. */
  of<A extends Actor>(actor: A, cast: string | Cast = {}): Story<A> {
    return new Story(this.host, actor, typeof cast === "string" ? { key: cast } : cast);
  }

  /** Advances the clock. Timers fire when they are due, and keys expire. */
  after(ms: number): this {
    for (const routed of this.host.advance(ms)) this.host.send(routed);
    return this;
  }

  snapshot(): Snapshot {
    return { tables: this.host.store.snapshot(), entries: this.host.entries.length };
  }

  /** Builds a projection from the events so far, and returns its read functions. They use the scenario's clock. */
  project<R extends Reads, Model>(projection: Projection<R, Model>, options: ProjectOptions = {}): R {
    return project(this.host, projection, options);
  }
}

/**
 * Starts a given-when-then test of one key of an actor. `events` are the key's past events.
 *
 * @example
 * given(apiKey, Created({ hash, name, scopes }), Revoked({})).when("enable").thenRefused("revoked");
 */
export function given<A extends Actor>(actor: A, ...events: Event[]): Story<A> {
  return new Scenario().of(actor).given(...events);
}
