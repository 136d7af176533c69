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

/** A command that has been validated and routed. */
export interface RoutedCommand {
  readonly id: string;
  readonly caller: string;
  readonly actor: Actor;
  readonly commandName: string;
  readonly command: Command;
  readonly address: Address;
  readonly input: unknown;
  readonly digest: string;
  /** The original request, which is kept in case the command must be forwarded to another partition. */
  readonly request?: unknown;
  readonly deadline?: number | undefined;
  readonly remember?: "24h" | undefined;
  readonly correlationId?: string | undefined;
}

/** What executing a command needs: the partition's state, the actor definitions and the router. */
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

/**
 * The context that a command handler receives. It reads only the command's shard. It returns copies of the stored
 * states, unless the command's actor is pure.
 */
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

  // These getters return bound methods, because handlers destructure their context. Binding in a getter means
  // that a command pays only for the methods that it uses.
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

  /** Returns the state that the command is addressed to. */
  ownState(): unknown {
    return this.read(this.routed.actor, this.key);
  }

  /** Returns a per-shard actor's rows in this shard. */
  rowsOf(actor: Actor): Rows<unknown> {
    const table = this.tableOf(actor);
    return {
      status: table?.status ?? actor.lifecycle.initial,
      get: (key) => this.isolate(table?.get(key, this.now)),
      scan: (range) => table?.scan(range, this.now, (value) => this.isolate(value)) ?? [],
    };
  }

  /**
   * Resolves the key that an event or a look-up refers to. Throws if the key may be outside the command's shard,
   * because one command can read and change only one shard.
   */
  keyWithinShard(actor: Actor, named: string | undefined): string {
    const { address, actor: own } = this.routed;
    if (actor === own && named === undefined) return address.key;
    this.assertSameGroup(actor);
    if (actor.per !== "key") return "";
    const key = named ?? address.key;
    if (key === "") throw outsideShard(own, `names no key of ${actor.name}`);
    // Only a self-routing ID proves which shard another key is in. The shard of any other key depends on the
    // generation.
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

  /**
   * Generates a key that is not in use. The first candidate may be taken, because keys are derived from the
   * command ID, and an ID can be reused after it leaves the deduplication table.
   */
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

  /** Copies a state unless the command's actor is pure. It does not matter which actor the state belongs to. */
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
