import { messageOf } from "../../base/errors.js";
import { failure } from "../../protocol/messages.js";
import type { ExecutionContext } from "../../state/context.js";
import type { HostContext } from "../context.js";
import type { CommandQueue, PendingCommand, Preparation } from "../ingress/pending-command.js";
import type { CommitBatch } from "./commit-batch.js";
import { prepare } from "./prepare.js";
import { type Deferred, nextAsyncStep } from "./process-command.js";
import type { RemoteLookup } from "./shard-resolver.js";

/** How many queued commands may have their asynchronous steps running at once. */
const lookAhead = 256;
const lookupRetryMs = 250;
const recordAheadEveryMs = 1000;

/** Runs the steps that a partition's loop must not wait for: prepare steps, and look-ups in other partitions. */
export class AsyncSteps {
  /** The direct commands whose step is running. A queued command is not listed, because it stays in its queue. */
  readonly commands = new Set<PendingCommand>();
  bytes = 0;
  /** Copies of one command share its prepare step. Otherwise one copy could fail while the other was applied. */
  private readonly preparing = new Map<string, Promise<Preparation>>();
  /** How many queued commands `startAhead` last examined. It has nothing new to start until this number changes. */
  private examined = 0;
  private recordAheadAt = 0;

  constructor(
    private readonly context: HostContext,
    private readonly execution: ExecutionContext,
    /** A direct command returns to this queue when its step has finished. */
    private readonly direct: CommandQueue,
    private readonly onFinished: () => void,
  ) {}

  /** Starts a command's step, and says whether the step finished synchronously. */
  start(pending: PendingCommand, { routed, step }: Deferred, now: number): boolean {
    if (step !== "prepare") {
      this.track(pending, this.lookUp(pending, routed.id, step));
      return false;
    }
    const name = `${routed.caller} ${routed.digest} ${routed.address.shard?.id} ${routed.id}`;
    const preparation = this.preparing.get(name) ?? prepare(this.context, this.execution, routed, now);
    if (!(preparation instanceof Promise)) {
      pending.preparation = preparation;
      return true;
    }
    this.preparing.set(name, preparation);
    const finished = preparation.then((result) => {
      this.preparing.delete(name);
      pending.preparation = result;
    });
    this.track(pending, finished);
    return false;
  }

  /** While the first queued command waits, starts the steps of later ones, where that cannot change their outcomes. */
  startAhead(queue: CommandQueue, batch: CommitBatch): void {
    this.recordDecidedAhead(queue, batch);
    const count = Math.min(lookAhead, queue.length);
    if (count === this.examined) return;
    this.examined = count;
    const earlier = { stateKeys: new Set<string>(), shardKeys: new Set<string>() };
    for (const pending of queue.peekMany(count)) {
      const { routed } = pending;
      if (routed === undefined) continue;
      const { tenant, key, placedBy } = routed.address;
      const stateKey = JSON.stringify([routed.actor.name, tenant, key]);
      const shardKey = JSON.stringify([tenant, key, placedBy?.shardKey, placedBy?.spread]);
      const deferred = pending.isWaiting ? undefined : nextAsyncStep(batch, pending, routed);
      // A prepare step must see the earlier commands for its key, and a search must see all earlier commands.
      // A look-up may get the command decided elsewhere, over the direct lane, which does not keep order.
      const mustWait =
        deferred?.step === "prepare"
          ? earlier.stateKeys.has(stateKey)
          : routed.command.kind === "search" || earlier.shardKeys.has(shardKey);
      if (deferred && !mustWait) this.start(pending, deferred, batch.now);
      earlier.stateKeys.add(stateKey);
      earlier.shardKeys.add(shardKey);
    }
  }

  private recordDecidedAhead(queue: CommandQueue, { progress }: CommitBatch): void {
    const now = this.context.runtime.monotonicNow();
    if (now < this.recordAheadAt) return;
    this.recordAheadAt = now + recordAheadEveryMs;
    for (const { routed, reply, queuePlace } of queue.peekMany(lookAhead)) {
      if (routed && reply && queuePlace) progress.noteDecidedAhead(queuePlace);
    }
  }

  private async lookUp(pending: PendingCommand, id: string, lookUp: RemoteLookup): Promise<void> {
    // The shard plan has changed since any earlier prepare step, and so has the ID that a new resource gets.
    pending.preparation = undefined;
    try {
      const result = await lookUp();
      if (result.kind === "answered") pending.reply = result.reply;
      else pending.newKeyIn = result.kind === "newKey" ? result.generation : undefined;
    } catch (error) {
      // A queued command is never given up. It repeats the look-up when it is next processed.
      if (pending.lane === "queued") await this.context.runtime.sleep(lookupRetryMs);
      else
        pending.reply = failure(
          id,
          "unavailable",
          `${messageOf(error)}; send the command again with the same ID`,
        );
    }
  }

  private track(pending: PendingCommand, step: Promise<void>): void {
    pending.isWaiting = true;
    if (pending.lane !== "queued") {
      this.commands.add(pending);
      this.bytes += pending.bytes;
    }
    void step.then(() => {
      pending.isWaiting = false;
      if (pending.lane === "queued") this.examined = 0;
      if (this.commands.delete(pending)) {
        this.bytes -= pending.bytes;
        this.direct.push(pending);
      }
      this.onFinished();
    });
  }
}
