import assert from "node:assert/strict";
import type { z } from "zod";
import { LatchlogError } from "../engine/base/errors.js";
import { parseOrThrow } from "../engine/base/schemas.js";
import { checkBeforeSending, derivedKey } from "../engine/model/command.js";
import type { Refusal } from "../engine/model/decision.js";
import type { Event } from "../engine/model/events.js";
import { commandOf } from "../engine/model/registry.js";
import type { Actor, Command, StateOf } from "../engine/model/types.js";
import { checkEnvelope } from "../engine/protocol/envelope.js";
import { type Address, mintKey } from "../engine/routing/router.js";
import { shardIn } from "../engine/routing/shard-map.js";
import type { Outcome } from "../engine/state/execute.js";
import { type Admission, type InMemoryHost, tryAdmit } from "./in-memory-host.js";

type CommandName<A extends Actor> = keyof A["commands"] & string;
type InputOf<C> = C extends { input: infer Input extends z.ZodType } ? z.input<Input> : never;
type ResultOf<C> = C extends Command<never, z.ZodType, infer R> ? R : never;

/** A command's data argument, which is optional if `{}` is valid input. */
type Data<C> = Record<never, never> extends InputOf<C> ? [data?: InputOf<C>] : [data: InputOf<C>];

/** The key, tenant and caller that a `Story` uses. */
export interface Cast {
  /** Default: the key that the story's first command creates, or otherwise a generated key. */
  readonly key?: string;
  readonly tenant?: string;
  readonly caller?: string;
}

/**
 * A given-when-then test of one key of one actor. Each `then…` method checks the last `when`, and throws on
 * failure.
 */
export class Story<A extends Actor, R = unknown> {
  private readonly tenant: string;
  private readonly caller: string;
  private address: Address | undefined;
  private knownKey: string | undefined;
  private lastOutcome: Outcome | undefined;
  /**
   * Given events that cannot be stored yet. A per-shard actor's shard depends on a command's data, so they wait
   * for the first command.
   */
  private readonly pendingGiven: { events: Event[]; time: number }[] = [];

  constructor(
    private readonly host: InMemoryHost,
    private readonly actor: A,
    { key, tenant = "default", caller = "test" }: Cast,
  ) {
    host.registry.add(actor);
    this.knownKey = key;
    this.tenant = tenant;
    this.caller = caller;
  }

  get key(): string {
    return this.resolveAddress().key;
  }

  get state(): StateOf<A> | undefined {
    return typed(this.host.stateAt(this.actor, this.resolveAddress()));
  }

  /** The result of the last command, which must have been accepted. */
  get result(): R {
    const { error, result } = this.outcome();
    if (error !== undefined) assert.fail(`expected acceptance, but got ${error.code}: ${error.message}`);
    return typed(asJson(result));
  }

  get refusal(): Refusal | undefined {
    return this.outcome().error;
  }

  given(...events: Event[]): this {
    if (events.length === 0) return this;
    if (this.address === undefined && this.isShardedByData())
      this.pendingGiven.push({ events, time: this.host.now });
    else this.host.applyGiven(this.actor, this.resolveAddress(), events, this.host.now);
    return this;
  }

  /**
   * Sends a command. Invalid data gives a refusal, as it does for a real caller. A handler's exception is
   * rethrown.
   */
  when<Name extends CommandName<A>>(
    name: Name,
    ...data: Data<A["commands"][Name]>
  ): Story<A, ResultOf<A["commands"][Name]>>;
  when(name: string, data: unknown = {}): Story<A> {
    const admission = this.admit(name, data);
    this.lastOutcome = admission.kind === "admitted" ? this.host.send(admission.routed) : admission.outcome;
    return this;
  }

  /** Like `when`, for a command whose `prepare` step is asynchronous. */
  whenAsync<Name extends CommandName<A>>(
    name: Name,
    ...data: Data<A["commands"][Name]>
  ): Promise<Story<A, ResultOf<A["commands"][Name]>>>;
  async whenAsync(name: string, data: unknown = {}): Promise<Story<A>> {
    const admission = this.admit(name, data);
    this.lastOutcome =
      admission.kind === "admitted" ? await this.host.sendAsync(admission.routed) : admission.outcome;
    return this;
  }

  /** Advances the clock for every story in the scenario. Timers fire when they are due, and keys expire. */
  after(ms: number): this {
    for (const routed of this.host.advance(ms)) this.host.send(routed);
    return this;
  }

  /** Like `after`, for a timer whose command has an asynchronous `prepare` step. */
  async afterAsync(ms: number): Promise<this> {
    for (const routed of this.host.advance(ms)) await this.host.sendAsync(routed);
    return this;
  }

  /** Asserts that the command was accepted, and that its result has these fields. */
  thenAccepted(fields: Partial<R> = {}): this {
    assertFields(this.result, fields);
    return this;
  }

  thenRefused(code: string, message?: RegExp): this {
    const { error } = this.outcome();
    if (error === undefined) assert.fail(`expected the refusal ${code}, but the command was accepted`);
    if (error.code !== code)
      assert.fail(`expected the refusal ${code}, but got ${error.code}: ${error.message}`);
    if (message !== undefined) assert.match(error.message, message);
    return this;
  }

  /** Asserts that the command stored exactly these events, whether it was accepted or refused. */
  thenEvents(...events: Event[]): this {
    const { entry } = this.outcome();
    const stored: Event[] = entry === undefined ? [] : JSON.parse(entry.json).events;
    const inFull = ({ actor = this.actor.name, key = this.key, type, data }: Event): unknown =>
      asJson({ actor, key, type, data });
    assert.deepEqual(stored.map(inFull), events.map(inFull));
    return this;
  }

  /** Asserts that the state has these fields. Pass `undefined` to assert that the key is absent. */
  thenState(fields: Partial<StateOf<A>> | undefined): this {
    if (fields === undefined) assert.equal(this.state, undefined);
    else assertFields(this.state, fields);
    return this;
  }

  private admit(commandName: string, data: unknown): Admission {
    const { actor, caller, tenant, host } = this;
    const id = host.nextId();
    const admission = tryAdmit(() => {
      const command = commandOf(actor, commandName);
      const sent = checkEnvelope({ actor: actor.name, command: commandName, data }).data;
      checkBeforeSending(command, sent);
      const input = parseOrThrow(command.input, asJson(sent), "data", "invalid_input");
      const key = this.keyFor(command, input);
      const address = host.router.route(actor, command, { id, caller, tenant, key }, () => input);
      return { id, caller, actor, commandName, command, address, input, digest: "" };
    });
    if (admission.kind === "admitted" && admission.routed.command.kind !== "search")
      this.setAddress(admission.routed.address);
    return admission;
  }

  private keyFor(command: Command, input: unknown): string | undefined {
    if (command.keyedBy) return derivedKey(command, input, this.host.vault.of(this.tenant));
    if (command.kind === "search") return undefined;
    return this.actor.per === "key" && command.kind !== "create" ? this.key : this.knownKey;
  }

  private resolveAddress(): Address {
    if (this.address !== undefined) return this.address;
    if (this.isShardedByData()) {
      throw new LatchlogError(
        "invalid_test",
        `${this.actor.name} has no shard until a command is sent to it`,
      );
    }
    const { actor, caller, tenant, host } = this;
    const shard = shardIn(host.router.defaultPlan.generations[0], actor.name, "", "");
    const key =
      actor.per === "key" ? (this.knownKey ?? mintKey(actor, shard, { caller, id: host.nextId() }, 0)) : "";
    return this.setAddress(host.router.addressOf(actor, tenant, key));
  }

  private setAddress(address: Address): Address {
    this.address = address;
    if (this.actor.per === "key") this.knownKey = address.key;
    for (const { events, time } of this.pendingGiven.splice(0))
      this.host.applyGiven(this.actor, address, events, time);
    return address;
  }

  private isShardedByData(): boolean {
    return this.actor.per === "shard" && this.actor.group.placement === "sharded";
  }

  private outcome(): Outcome {
    if (this.lastOutcome === undefined)
      throw new LatchlogError("invalid_test", "no command has been sent; call when()");
    return this.lastOutcome;
  }
}

function assertFields(actual: unknown, fields: object): void {
  if (actual === undefined) assert.fail("expected a state, but the key is absent");
  const actualFields = new Map(Object.entries(Object(actual)));
  const selected = Object.fromEntries(Object.keys(fields).map((field) => [field, actualFields.get(field)]));
  assert.deepEqual(asJson(selected), asJson(fields));
}

/** Returns the value after a JSON round trip, as it would come from the wire or the log. */
export function asJson(value: unknown): unknown {
  return JSON.parse(JSON.stringify(value));
}

/**
 * Gives a type to a value from the untyped engine. That is safe because the actor's own definition produced the
 * value.
 */
function typed<T>(value: unknown): T;
function typed(value: unknown): unknown {
  return value;
}
