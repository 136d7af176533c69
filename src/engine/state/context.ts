import { LatchlogError } from "../base/errors.js";
import type { Registry } from "../model/registry.js";
import type { Found, Index, Rows } from "../model/rows.js";
import type { Actor, Command, Context, StateOf } from "../model/types.js";
import { isolateLazily } from "../model/user-code/isolate.js";
import { synchronous } from "../model/user-code/synchronous.js";
import { parseId } from "../routing/ids.js";
import { type Address, mintKey, type Router } from "../routing/router.js";
import type { Shard } from "../routing/shard-map.js";
import type { Store } from "./store.js";
import type { Row, Table } from "./table.js";

/** A command that has been checked and routed. */
export interface RoutedCommand {
  readonly id: string;
  readonly caller: string;
  readonly actor: Actor;
  readonly commandName: string;
  readonly command: Command;
  readonly address: Address;
  readonly input: unknown;
  readonly digest: string;
  /** As it came over the wire, in case it has to be passed on. */
  readonly request?: unknown;
  readonly deadline?: number | undefined;
  readonly remember?: "24h" | undefined;
  readonly correlationId?: string | undefined;
}

/** A partition's state, and what it takes to make sense of it. */
export interface ExecutionContext {
  readonly store: Store;
  readonly registry: Registry;
  readonly router: Router;
}

export function deploymentOf({ router, registry }: ExecutionContext): Context["deployment"] {
  return {
    regions: [...router.layout.regions],
    get actors() {
      return registry.defined;
    },
  };
}

/** A handler's view of its shard. Every state that it gives out is isolated from the stored one. */
export class ShardContext implements Context<unknown> {
  readonly tenant: string;
  readonly caller: string;
  readonly key: string;
  private mintedKeys = 0;

  constructor(
    readonly execution: ExecutionContext,
    readonly routed: RoutedCommand,
    readonly now: number,
    readonly prepared: unknown,
  ) {
    this.tenant = routed.address.tenant;
    this.caller = routed.caller;
    this.key = routed.address.key;
  }

  // Handlers destructure their context, so these are bound, and made only when they are asked for.
  get stateOf(): Context["stateOf"] {
    return this.lookUp.bind(this);
  }

  get find(): Context["find"] {
    return this.search.bind(this);
  }

  get some(): Context["some"] {
    return this.searchUntil.bind(this);
  }

  get deployment(): Context["deployment"] {
    return deploymentOf(this.execution);
  }

  get newKey(): Context["newKey"] {
    return this.mint.bind(this);
  }

  /** The state that the command itself is addressed to. */
  ownState(): unknown {
    return this.read(this.routed.actor, this.key);
  }

  /** The rows of a per-shard actor in this shard. */
  rowsOf(actor: Actor): Rows<unknown> {
    const table = this.tableOf(actor);
    return {
      status: table?.status ?? actor.lifecycle.initial,
      get: (key) => this.isolate(table?.get(key, this.now)),
      scan: (range) => table?.scan(range, this.now, (value) => this.isolate(value)) ?? [],
    };
  }

  /** The key that an event or a look-up means, which must be within reach of this one commit. */
  keyWithinShard(actor: Actor, named: string | undefined): string {
    const { address, actor: own } = this.routed;
    if (actor === own && named === undefined) return address.key;
    this.assertSameGroup(actor);
    if (actor.per !== "key") return "";
    const key = named ?? address.key;
    if (key === "") throw outsideShard(own, `names no key of ${actor.name}`);
    // Only an ID says which shard it is in for good. Any other key moves with the generations.
    const isInShard =
      actor.group.placement === "tenant" ||
      (actor.idType ? isIdIn(address.shard, actor, key) : key === address.key);
    if (!isInShard) throw outsideShard(own, `reaches for a ${actor.name} in another shard`);
    return key;
  }

  private lookUp<A extends Actor>(actor: A, key?: string): StateOf<A> | undefined;
  private lookUp(actor: Actor, key?: string): unknown {
    return this.read(this.execution.registry.actor(actor.name), this.keyWithinShard(actor, key));
  }

  private search<S>(index: Index<S>, value: string): Found<S>[];
  private search(index: Index, value: string): Found<unknown>[] {
    const own = this.tableOfIndex(index);
    const actor = this.execution.registry.actorOfIndex(index);
    const tables =
      this.routed.command.kind === "search" ? this.execution.store.tablesOf(actor, this.tenant) : [own];
    return tables
      .flatMap((table) => table?.find(index, value, this.now) ?? [])
      .map((row) => ({ key: row.key, state: this.isolate(row.value) }));
  }

  private searchUntil<S>(index: Index<S>, value: string, test: (state: S) => boolean): boolean;
  private searchUntil(index: Index, value: string, test: (state: unknown) => boolean): boolean {
    const passes = (row: Row): boolean =>
      synchronous(test(this.isolate(row.value)), this.routed.actor.name, "test in some()");
    return this.tableOfIndex(index)?.some(index, value, this.now, passes) ?? false;
  }

  /** A command's ID is forgotten in time and may be used again, so the key that it gives may be taken. */
  private mint(actor: Actor): string {
    const key = mintKey(actor, this.routed.address.shard, this.routed, ++this.mintedKeys);
    return this.tableOf(actor)?.get(key, this.now) === undefined ? key : this.mint(actor);
  }

  private tableOfIndex(index: Index): Table | undefined {
    const actor = this.execution.registry.actorOfIndex(index);
    this.assertSameGroup(actor);
    return this.tableOf(actor);
  }

  private tableOf(actor: Actor): Table | undefined {
    return this.execution.store.find(actor, this.tenant, this.routed.address.shard?.id ?? "");
  }

  private read(actor: Actor, key: string): unknown {
    if (actor.per === "shard") return this.rowsOf(actor);
    return this.isolate(this.tableOf(actor)?.get(key, this.now) ?? actor.initial);
  }

  /** What counts is whose handler reads the state, and not whose state it is. */
  private isolate(state: unknown): unknown {
    return isolateLazily(this.routed.actor, state);
  }

  private assertSameGroup(actor: Actor): void {
    const own = this.routed.actor;
    if (actor.group.name !== own.group.name)
      throw outsideShard(own, `reaches for ${actor.name}, in another group`);
  }
}

function isIdIn(shard: Shard | undefined, { idType }: Actor, key: string): boolean {
  const id = parseId(key);
  return (
    id !== undefined &&
    id.type === idType &&
    id.generation === shard?.generation &&
    id.shard === shard.index &&
    id.region === shard.region
  );
}

function outsideShard(actor: Actor, problem: string): LatchlogError {
  return new LatchlogError("invalid_definition", `a handler of ${actor.name} ${problem}`);
}
