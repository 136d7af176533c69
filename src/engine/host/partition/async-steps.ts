import { messageOf } from "../../base/errors.js";
import { systemRuntime } from "../../base/system-runtime.js";
import { failure } from "../../protocol/messages.js";
import type { ExecutionContext, RoutedCommand } from "../../state/context.js";
import type { HostContext } from "../context.js";
import {
  type CommandQueue,
  type PendingCommand,
  type Preparation,
  routedCommandOf,
} from "../ingress/pending-command.js";
import type { CommitBatch } from "./commit-batch.js";
import { prepare } from "./prepare.js";
import type { RemoteLookup } from "./shard-resolver.js";

const lookAhead = 256;
const errandRetryMs = 250;

/** What commands wait for off a partition's loop: prepare steps, and answers from other partitions. */
export class AsyncSteps {
  /** The jobs that have stepped aside. Queued ones are not among them: those keep their place. */
  readonly commands = new Set<PendingCommand>();
  bytes = 0;
  /** Copies of a command share a step, or one could be refused while the other went on to be applied. */
  private readonly steps = new Map<string, Promise<Preparation>>();
  /** How many queued jobs were last looked at. Until more come, or one's work ends, there is no more to start. */
  private seen = 0;

  constructor(
    private readonly context: HostContext,
    private readonly execution: ExecutionContext,
    private readonly direct: CommandQueue,
    private readonly wake: () => void,
  ) {}

  /** Says whether the work was over at once. */
  start(
    pending: PendingCommand,
    work: "prepare" | RemoteLookup,
    routed: RoutedCommand,
    now: number,
  ): boolean {
    if (work !== "prepare") {
      this.wait(pending, this.runErrand(pending, routed, work));
      return false;
    }
    const name = `${routed.caller} ${routed.digest} ${routed.address.shard?.id} ${routed.id}`;
    const preparation = this.steps.get(name) ?? prepare(this.context, this.execution, routed, now);
    if (!(preparation instanceof Promise)) {
      pending.preparation = preparation;
      return true;
    }
    this.steps.set(name, preparation);
    this.wait(
      pending,
      preparation.then((done) => {
        this.steps.delete(name);
        pending.preparation = done;
      }),
    );
    return false;
  }

  /** Behind a queued job that waits, starts what later ones will need, where that cannot change their outcome. */
  startAhead(backlog: CommandQueue, round: CommitBatch): void {
    const inSight = Math.min(lookAhead, backlog.length);
    if (inSight === this.seen) return;
    this.seen = inSight;
    const ahead = { states: new Set<string>(), placings: new Set<string>() };
    for (let offset = 0; offset < inSight; offset++) {
      const pending = backlog.peek(offset);
      const routed = pending && routedCommandOf(pending);
      if (pending === undefined || routed === undefined) continue;
      const { actor, address, command } = routed;
      const { tenant, key, placedBy } = address;
      const state = JSON.stringify([actor.name, tenant, key]);
      const placing = JSON.stringify([tenant, key, placedBy?.shardKey, placedBy?.spread]);
      const need = pending.isWaiting ? undefined : round.needOf(pending, routed);
      // A search must see all that was ahead of it, and a prepare step all that was ahead for its key.
      // An errand may have the command decided elsewhere, on the direct lane, which keeps no order.
      const mustWait =
        need?.work === "prepare"
          ? ahead.states.has(state)
          : command.kind === "search" || ahead.placings.has(placing);
      if (need && !mustWait) this.start(pending, need.work, need.order, round.now);
      ahead.states.add(state);
      ahead.placings.add(placing);
    }
  }

  private async runErrand(
    pending: PendingCommand,
    { id }: RoutedCommand,
    errand: RemoteLookup,
  ): Promise<void> {
    // The plan has changed since any prepare step, and with it the ID that a new resource gets.
    pending.preparation = undefined;
    try {
      Object.assign(pending, await errand());
    } catch (error) {
      // A queued command is never given up. It asks again when its turn next comes.
      if (pending.lane === "queued") await systemRuntime.sleep(errandRetryMs);
      else
        pending.reply = failure(
          id,
          "unavailable",
          `${messageOf(error)}; send the command again with the same ID`,
        );
    }
  }

  private wait(pending: PendingCommand, work: Promise<void>): void {
    pending.isWaiting = true;
    if (pending.lane !== "queued") {
      this.commands.add(pending);
      this.bytes += pending.bytes;
    }
    void work.then(() => {
      pending.isWaiting = false;
      if (pending.lane === "queued") this.seen = 0;
      if (this.commands.delete(pending)) {
        this.bytes -= pending.bytes;
        this.direct.push(pending);
      }
      this.wake();
    });
  }
}
