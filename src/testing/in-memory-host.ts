import { z } from "zod";
import { LatchlogError } from "../engine/base/errors.js";
import { asSent, assertPlainJson } from "../engine/base/json.js";
import { limits } from "../engine/base/limits.js";
import { parseOrThrow } from "../engine/base/schemas.js";
import { command, derivedKey } from "../engine/model/command.js";
import { accept } from "../engine/model/decision.js";
import type { Entry } from "../engine/model/entry.js";
import type { Event } from "../engine/model/events.js";
import { commandOf, Registry } from "../engine/model/registry.js";
import type { Topology } from "../engine/model/sharding/shard-plan.js";
import type { Actor, Command, FollowUp, FollowUpReply, Timer } from "../engine/model/types.js";
import { copyOf } from "../engine/model/user-code/copy.js";
import { isPure } from "../engine/model/user-code/isolate.js";
import { checkEnvelope } from "../engine/protocol/envelope.js";
import { defaultLayout } from "../engine/routing/layout.js";
import { type Address, Router } from "../engine/routing/router.js";
import {
  deploymentOf,
  type ExecutionContext,
  type RoutedCommand,
  ShardContext,
} from "../engine/state/context.js";
import { execute, type Outcome, outcomeWithoutEntry } from "../engine/state/execute.js";
import { countKeys } from "../engine/state/key-counts.js";
import { dueTimer, Store } from "../engine/state/store.js";
import { MemoryVault } from "./memory-vault.js";

/** A log entry, with the time that its commit would have. */
export interface TimedEntry extends Entry {
  readonly time: number;
}

/** The result of validating and routing a command. */
export type Admission =
  | { readonly kind: "admitted"; readonly routed: RoutedCommand }
  | { readonly kind: "rejected"; readonly outcome: Outcome };

/** If timers fire this many times in one advance of the clock, they are assumed to be in an endless loop. */
const maxTimers = 100_000;

/** Executes commands as a host does, but without NATS. The test controls the clock, and the log is an array. */
export class InMemoryHost implements ExecutionContext {
  readonly store = new Store();
  readonly registry = new Registry();
  readonly router = new Router(defaultLayout);
  readonly vault = new MemoryVault();
  readonly entries: TimedEntry[] = [];
  private commands = 0;

  constructor(public now: number) {}

  nextId(): string {
    return `command-${++this.commands}`;
  }

  stateAt(actor: Actor, address: Address): unknown {
    const state = new ShardContext(this, givenCommand(actor, address, []), this.now, undefined).ownState();
    return actor.per === "shard" ? state : copyOf(state);
  }

  /**
   * Stores past events by running a command that emits them, so they must satisfy their schemas and the
   * lifecycle.
   */
  applyGiven(actor: Actor, address: Address, events: readonly Event[], time: number): void {
    const { error } = this.run(givenCommand(actor, address, events), undefined, time);
    if (error !== undefined) throw new LatchlogError(error.code, `the given events: ${error.message}`);
  }

  send(routed: RoutedCommand): Outcome {
    const prepared = this.prepare(routed);
    if (!(prepared instanceof Promise)) return this.run(routed, prepared, this.now);
    prepared.catch(() => {});
    throw new LatchlogError(
      "invalid_test",
      `${routed.actor.name}.${routed.commandName} prepares asynchronously; await whenAsync() or afterAsync()`,
    );
  }

  async sendAsync(routed: RoutedCommand): Promise<Outcome> {
    return this.run(routed, await this.prepare(routed), this.now);
  }

  /**
   * Advances the clock, stopping at each timer that is due. It yields the timer's command, which the caller
   * must send.
   */
  *advance(ms: number): Generator<RoutedCommand> {
    if (!(Number.isInteger(ms) && ms >= 0)) {
      throw new LatchlogError("invalid_test", `the clock moves forward by whole milliseconds, not by ${ms}`);
    }
    const end = this.now + ms;
    for (let fired = 0; ; fired++) {
      const [due] = this.store.timers.takeDue(end, 1);
      if (due === undefined) break;
      const { table, key, at } = due;
      if (fired === maxTimers) {
        throw new LatchlogError("invalid_test", `${table.actor.name}'s timer has fired ${fired} times`);
      }
      this.now = Math.max(this.now, at);
      const timer = dueTimer(table, key, this.now);
      if (timer === undefined) continue;
      yield this.timerCommand(table.actor, this.router.addressOf(table.actor, table.tenant, key), timer);
    }
    this.now = end;
    this.store.sweep(end, Infinity);
  }

  private timerCommand(
    actor: Actor,
    address: Address,
    { command: commandName, data = {} }: Timer,
  ): RoutedCommand {
    const command = actor.commands[commandName];
    if (command === undefined) {
      throw new LatchlogError(
        "invalid_definition",
        `${actor.name}'s timer sends ${commandName}, which it lacks`,
      );
    }
    const input = parseOrThrow(command.input, data, "the timer's data", "invalid_definition");
    return { id: this.nextId(), caller: "_timer", actor, commandName, command, address, input, digest: "" };
  }

  private prepare(routed: RoutedCommand): unknown {
    const { actor, command, address, caller, input } = routed;
    const { find, some, stateOf } = new ShardContext(this, routed, this.now, undefined);
    return command.prepare?.(input, {
      ...this.vault.of(address.tenant),
      topology: this.topology(address.tenant),
      deployment: deploymentOf(this),
      stateOf,
      now: this.now,
      tenant: address.tenant,
      key: address.key,
      caller,
      state: this.stateAt(actor, address),
      signal: AbortSignal.timeout(limits.prepareMs),
      find,
      some,
      send: (followUp) => this.sendFollowUp(routed, followUp),
    });
  }

  private async sendFollowUp(cause: RoutedCommand, followUp: FollowUp): Promise<FollowUpReply> {
    const admission = tryAdmit(() => this.followUpCommand(cause, followUp));
    const { error, result } =
      admission.kind === "admitted" ? await this.sendAsync(admission.routed) : admission.outcome;
    return error ? { ok: false, error } : { ok: true, result: copyOf({ ...result }) };
  }

  private followUpCommand(cause: RoutedCommand, followUp: FollowUp): RoutedCommand {
    const envelope = checkEnvelope(
      asSent({ ...followUp, tenant: followUp.tenant ?? cause.address.tenant }, ""),
    );
    const { command: commandName, data, key, tenant } = envelope;
    const actor = this.registry.actor(envelope.actor);
    const command = commandOf(actor, commandName);
    const input = parseOrThrow(command.input, data, "data", "invalid_input");
    const sender = { id: this.nextId(), caller: `_actor-${cause.actor.name}` };
    const target = derivedKey(command, input, this.vault.of(tenant)) ?? key;
    const address = this.router.route(actor, command, { ...sender, tenant, key: target }, () => input);
    return { ...sender, actor, commandName, command, address, input, digest: "" };
  }

  /** A topology for tests, in which one store holds every partition and resharding has no effect. */
  private topology(tenant: string): Topology {
    return {
      install: async () => {},
      census: async (name) => {
        const group = this.registry.groups.get(name);
        return group ? countKeys(this, group, tenant, this.now) : [];
      },
    };
  }

  private run(routed: RoutedCommand, prepared: unknown, time: number): Outcome {
    const outcome = execute(this, routed, time, prepared);
    if (outcome.entry !== undefined) this.entries.push({ ...JSON.parse(outcome.entry.json), time });
    // For speed, a host does not check that the built-in actors' states are plain JSON, so it is checked here.
    const isUnchecked = isPure(routed.actor) && routed.actor.per !== "shard";
    const state = isUnchecked ? this.stateAt(routed.actor, routed.address) : undefined;
    if (state !== undefined) assertPlainJson(state, `${routed.actor.name}'s state`);
    return outcome;
  }
}

/** Runs `admit`, and turns a `LatchlogError` into the rejection that a real host would send. */
export function tryAdmit(admit: () => RoutedCommand): Admission {
  try {
    return { kind: "admitted", routed: admit() };
  } catch (error) {
    if (!(error instanceof LatchlogError)) throw error;
    return { kind: "rejected", outcome: outcomeWithoutEntry({ code: error.code, message: error.message }) };
  }
}

function givenCommand(actor: Actor, address: Address, events: readonly Event[]): RoutedCommand {
  const given: Command = command.upsert({ input: z.unknown(), decide: () => accept(...events) });
  return {
    id: "given",
    caller: "test",
    actor,
    commandName: "given",
    command: given,
    address,
    input: {},
    digest: "",
  };
}
