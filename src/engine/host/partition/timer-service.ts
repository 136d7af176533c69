import { invariant, LatchlogError } from "../../base/errors.js";
import { backoffMs, retryPolicies } from "../../base/retry.js";
import { parseOrThrow } from "../../base/schemas.js";
import type { Timer } from "../../model/types.js";
import { timerCaller } from "../../nats/subject-names.js";
import { failure } from "../../protocol/messages.js";
import { parseId } from "../../routing/ids.js";
import type { Partition } from "../../routing/layout.js";
import { type Shard, shardMapOf, shardOf } from "../../routing/shard-map.js";
import type { ExecutionContext, RoutedCommand } from "../../state/context.js";
import { DeadlineQueue, type DueKey } from "../../state/deadline-queue.js";
import { committedPlanOf } from "../../state/shard-lookup.js";
import { dueTimer } from "../../state/store.js";
import type { Table } from "../../state/table.js";
import type { HostContext } from "../context.js";
import { rejectInternal } from "../ingress/admit.js";
import type { PendingCommand } from "../ingress/pending-command.js";

/**
 * Turns due timers into commands. An actor derives its timer from its state, so the timer is still due if its
 * command was refused, failed or changed nothing. Such a timer fires again, with exponential backoff.
 */
export class TimerService {
  private readonly retries = new DeadlineQueue(1);
  /** The timers that have fired and are still due, by actor, tenant and key. */
  private readonly fired = new Map<string, { failures: number; isRunning: boolean }>();

  constructor(
    private readonly context: HostContext,
    private readonly execution: ExecutionContext,
    private readonly partition: Partition,
  ) {}

  get nextAt(): number {
    const never = Number.POSITIVE_INFINITY;
    return Math.min(this.execution.store.timers.nextAt ?? never, this.retries.nextAt ?? never);
  }

  takeDue(now: number, max: number): PendingCommand[] {
    if (this.nextAt > now) return [];
    const due = [...this.execution.store.timers.takeDue(now, max), ...this.retries.takeDue(now, max)];
    return due.flatMap((dueKey) => this.fire(dueKey, now) ?? []);
  }

  /** Cancels a timer's command if other commands have changed the state since it fired. It says whether it did. */
  cancelUnlessDue({ routed, replies, index }: PendingCommand, now: number): boolean {
    invariant(routed, "a timer's command is valid");
    const { id, actor, address, commandName } = routed;
    const table = this.execution.store.find(actor, address.tenant, address.shard?.id ?? "");
    if (table !== undefined && dueTimer(table, address.key, now)?.command === commandName) return false;
    replies?.set(index, failure(id, "not_found", "the timer is no longer due"));
    return true;
  }

  private fire(dueKey: DueKey, now: number): PendingCommand | undefined {
    const { runtime } = this.context;
    const { table, key } = dueKey;
    const name = JSON.stringify([table.actor.name, table.tenant, key]);
    const attempts = this.fired.get(name) ?? { failures: 0, isRunning: false };
    if (attempts.isRunning) return undefined;
    const timer = dueTimer(table, key, now);
    if (timer === undefined) {
      this.fired.delete(name);
      return undefined;
    }
    this.fired.set(name, attempts);
    attempts.isRunning = true;
    const firedAt = runtime.monotonicNow();
    const onFinished = (): void => {
      attempts.isRunning = false;
      const finishedAt = now + Math.floor(runtime.monotonicNow() - firedAt);
      const current = this.execution.store.find(table.actor, table.tenant, table.shard);
      const next = current && dueTimer(current, key, finishedAt);
      if (current === undefined || next === undefined) return void this.fired.delete(name);
      attempts.failures = next.at === timer.at && next.command === timer.command ? attempts.failures + 1 : 0;
      const waitMs = attempts.failures === 0 ? 0 : backoffMs(runtime, retryPolicies.timer, attempts.failures);
      this.retries.move(current, key, undefined, finishedAt + waitMs);
    };
    const id = runtime.randomUuid();
    try {
      const routed = this.commandFor(id, dueKey, timer);
      return { routed, lane: "timer", replies: { set: onFinished }, index: 0, bytes: 0, arrivedAt: firedAt };
    } catch (error) {
      rejectInternal(this.context, id, error, undefined);
      onFinished();
      return undefined;
    }
  }

  private commandFor(id: string, { table, key }: DueKey, timer: Timer): RoutedCommand {
    const { actor, tenant } = table;
    const { partition } = this;
    const command = Object.hasOwn(actor.commands, timer.command) ? actor.commands[timer.command] : undefined;
    if (!command)
      throw new LatchlogError("invalid_definition", `${actor.name}'s timer names no command of its own`);
    const input = parseOrThrow(
      command.input,
      timer.data ?? {},
      `${actor.name}.timer.data`,
      "invalid_definition",
    );
    // The address comes from the table. The router would use the current generation, which may not have the key.
    const address = { partition, tenant, key, shard: this.shardOf(table, key) };
    return {
      id,
      caller: timerCaller,
      actor,
      commandName: timer.command,
      command,
      address,
      input,
      digest: "",
    };
  }

  private shardOf({ actor, tenant, shard }: Table, key: string): Shard | undefined {
    const [generation, index] = shard.split(":").map(Number);
    if (generation === undefined || index === undefined) return undefined;
    const { router } = this.execution;
    if (!router.layout.compact) return shardOf(generation, index, this.partition.region);
    // The partition holds every region, so the shard's region comes from the key's ID, or else from the plan.
    const plan = committedPlanOf(this.execution, actor.group, tenant)?.plan ?? router.defaultPlan;
    const planned = plan.generations.find((each) => each.generation === generation);
    const id = actor.idType === undefined ? undefined : parseId(key);
    const { region } = id ?? (planned && shardMapOf(planned, actor.name).shards[index]) ?? this.partition;
    return shardOf(generation, index, region);
  }
}
