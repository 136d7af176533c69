import assert from "node:assert/strict";
import type { z } from "zod";
import { LatchlogError } from "../engine/base/errors.js";
import { parseOrThrow } from "../engine/base/schemas.js";
import type { Actor, StateOf } from "../engine/model/actor.js";
import { type Command, checkBeforeSending, derivedKey } from "../engine/model/command.js";
import type { Refusal } from "../engine/model/decision.js";
import type { Event } from "../engine/model/events.js";
import { commandOf } from "../engine/model/registry.js";
import { checkEnvelope } from "../engine/protocol/envelope.js";
import { type Address, mintKey } from "../engine/routing/router.js";
import { shardIn } from "../engine/routing/shard-map.js";
import type { Outcome } from "../engine/state/execute.js";
import { type Admission, type InMemoryHost, tryAdmit } from "./in-memory-host.js";

type CommandName<A extends Actor> = keyof A["commands"] & string;
type InputOf<C> = C extends { input: infer Input extends z.ZodType } ? z.input<Input> : never;
type ResultOf<C> = C extends Command<never, z.ZodType, infer R> ? R : never;

/** The data may be left out where `{}` would do. */
type Data<C> = Record<never, never> extends InputOf<C> ? [data?: InputOf<C>] : [data: InputOf<C>];

/** Whom a story is about, and who sends its commands. */
export interface Cast {
  /** With none, the story is about the key that its first command mints, or else about one made up. */
  readonly key?: string;
  readonly tenant?: string;
  readonly caller?: string;
}

/** What happens to one key of one actor. Every `then` is about the last `when`, and throws if it is untrue. */
export class Story<A extends Actor, R = unknown> {
  private readonly tenant: string;
  private readonly caller: string;
  private address: Address | undefined;
  private knownKey: string | undefined;
  private lastOutcome: Outcome | undefined;
  /** A per-shard actor's shard follows from a command's data, so its history waits for one. */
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

  /** Bad data is a refusal, as it is for a caller. A handler that throws, throws here. */
  when<Name extends CommandName<A>>(
    name: Name,
    ...data: Data<A["commands"][Name]>
  ): Story<A, ResultOf<A["commands"][Name]>>;
  when(name: string, data: unknown = {}): Story<A> {
    const admission = this.admit(name, data);
    this.lastOutcome = admission.kind === "admitted" ? this.host.send(admission.routed) : admission.outcome;
    return this;
  }

  /** `when`, for a command whose `prepare` step is asynchronous. */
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

  /** Moves the clock, for every story of the scenario. Timers fire at their time, and keys expire. */
  after(ms: number): this {
    for (const routed of this.host.advance(ms)) this.host.send(routed);
    return this;
  }

  /** `after`, where a timer's command has an asynchronous `prepare` step. */
  async afterAsync(ms: number): Promise<this> {
    for (const routed of this.host.advance(ms)) await this.host.sendAsync(routed);
    return this;
  }

  /** The command was accepted, with a result that has these fields. */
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

  /** The command stored exactly these events, whether it was accepted or refused. */
  thenEvents(...events: Event[]): this {
    const { entry } = this.outcome();
    const stored: Event[] = entry === undefined ? [] : JSON.parse(entry.json).events;
    const inFull = ({ actor = this.actor.name, key = this.key, type, data }: Event): unknown =>
      asJson({ actor, key, type, data });
    assert.deepEqual(stored.map(inFull), events.map(inFull));
    return this;
  }

  /** The state has these fields. With `undefined`, the key is absent. */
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

/** A value as it would be after the wire or the log. */
export function asJson(value: unknown): unknown {
  return JSON.parse(JSON.stringify(value));
}

/** The engine is untyped; the actor's definition, which it has just run, vouches for the type. */
function typed<T>(value: unknown): T;
function typed(value: unknown): unknown {
  return value;
}
