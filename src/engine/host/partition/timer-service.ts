import { randomUUID } from "node:crypto";
import { LatchlogError } from "../../base/errors.js";
import { backoffMs, retryPolicies } from "../../base/retry.js";
import { parseOrThrow } from "../../base/schemas.js";
import { systemRuntime } from "../../base/system-runtime.js";
import { timerCaller } from "../../nats/subject-names.js";
import type { Partition } from "../../routing/layout.js";
import { shardOf } from "../../routing/shard-map.js";
import type { ExecutionContext, RoutedCommand } from "../../state/context.js";
import { DeadlineQueue, type DueKey } from "../../state/deadline-queue.js";
import { dueTimer } from "../../state/store.js";
import type { HostContext } from "../context.js";
import { rejectInternal } from "../ingress/admit.js";
import type { PendingCommand } from "../ingress/pending-command.js";

/**
 * Turns timers that have come due into commands. A timer derives from state, so one whose command
 * leaves it due (refused, failed, or with no effect) is tried again, less and less often.
 */
export class TimerService {
  private readonly retries = new DeadlineQueue(1);
  /** Keys whose timer has fired and is still due, by actor, tenant and key. */
  private readonly firing = new Map<string, { failures: number; running: boolean }>();

  constructor(
    private readonly context: HostContext,
    private readonly execution: ExecutionContext,
    private readonly partition: Partition,
  ) {}

  get nextAt(): number {
    const never = Number.POSITIVE_INFINITY;
    return Math.min(this.execution.store.timers.nextAt ?? never, this.retries.nextAt ?? never);
  }

  takeDue(now: number, most: number): PendingCommand[] {
    if (this.nextAt > now) return [];
    const due = [...this.execution.store.timers.takeDue(now, most), ...this.retries.takeDue(now, most)];
    return due.flatMap((appointment) => this.fire(appointment, now) ?? []);
  }

  /** Whether the state still asks for this job's command. Other commands may have come between. */
  isStillDue({ actor, address, commandName }: RoutedCommand, now: number): boolean {
    const table = this.execution.store.find(actor, address.tenant, address.shard?.id ?? "");
    return table !== undefined && dueTimer(table, address.key, now)?.command === commandName;
  }

  private fire({ table, key }: DueKey, now: number): PendingCommand | undefined {
    const { actor, tenant, shard } = table;
    const name = JSON.stringify([actor.name, tenant, key]);
    const state = this.firing.get(name) ?? { failures: 0, running: false };
    if (state.running) return undefined;
    const timer = dueTimer(table, key, now);
    if (timer === undefined) {
      this.firing.delete(name);
      return undefined;
    }
    this.firing.set(name, state);
    state.running = true;
    const firedAt = performance.now();
    const finish = (): void => {
      state.running = false;
      const later = now + Math.floor(performance.now() - firedAt);
      const current = this.execution.store.find(actor, tenant, shard);
      const next = current && dueTimer(current, key, later);
      if (current === undefined || next === undefined) return void this.firing.delete(name);
      state.failures = next.at === timer.at && next.command === timer.command ? state.failures + 1 : 0;
      const waitMs = state.failures === 0 ? 0 : backoffMs(systemRuntime, retryPolicies.timer, state.failures);
      this.retries.move(current, key, undefined, later + waitMs);
    };
    const id = randomUUID();
    try {
      const command = Object.hasOwn(actor.commands, timer.command)
        ? actor.commands[timer.command]
        : undefined;
      if (!command)
        throw new LatchlogError("invalid_definition", `${actor.name}'s timer names no command of its own`);
      const input = parseOrThrow(
        command.input,
        timer.data ?? {},
        `${actor.name}.timer.data`,
        "invalid_definition",
      );
      // The table says where the key is. Routing it afresh would go by the current generation.
      const [generation = 0, index = 0] = shard.split(":").map(Number);
      const { partition } = this;
      const address = {
        partition,
        tenant,
        key,
        shard: shard ? shardOf(generation, index, partition.region) : undefined,
      };
      const order = {
        id,
        caller: timerCaller,
        actor,
        commandName: timer.command,
        command,
        address,
        input,
        digest: "",
      };
      return {
        admitted: order,
        lane: "timer",
        replies: { set: finish },
        index: 0,
        bytes: 0,
        arrivedAt: firedAt,
      };
    } catch (error) {
      rejectInternal(this.context, id, error, undefined);
      finish();
      return undefined;
    }
  }
}
