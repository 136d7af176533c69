import { pause } from "../../base/waiting.js";
import { messageOf } from "../../base/errors.js";
import type { Order, World } from "../../state/context.js";
import { failure } from "../../protocol/messages.js";
import { type Backlog, type Job, orderOf, type Preparation } from "../ingress/pending-command.js";
import { prepare } from "./prepare.js";
import type { Round } from "./commit-batch.js";
import type { Surroundings } from "../context.js";
import type { Errand } from "./shard-resolver.js";

const lookAhead = 256;
const errandRetryMs = 250;

/** What commands wait for off a partition's loop: prepare steps, and answers from other partitions. */
export class SideWork {
  /** The jobs that have stepped aside. Queued ones are not among them: those keep their place. */
  readonly jobs = new Set<Job>();
  bytes = 0;
  /** Copies of a command share a step, or one could be refused while the other went on to be applied. */
  private readonly steps = new Map<string, Promise<Preparation>>();
  /** How many queued jobs were last looked at. Until more come, or one's work ends, there is no more to start. */
  private seen = 0;

  constructor(
    private readonly host: Surroundings,
    private readonly world: World,
    private readonly direct: Backlog,
    private readonly wake: () => void,
  ) {}

  /** Says whether the work was over at once. */
  start(job: Job, work: "prepare" | Errand, order: Order, now: number): boolean {
    if (work !== "prepare") {
      this.wait(job, this.runErrand(job, order, work));
      return false;
    }
    const name = `${order.caller} ${order.digest} ${order.address.shard?.id} ${order.id}`;
    const preparation = this.steps.get(name) ?? prepare(this.host, this.world, order, now);
    if (!(preparation instanceof Promise)) {
      job.preparation = preparation;
      return true;
    }
    this.steps.set(name, preparation);
    this.wait(
      job,
      preparation.then((done) => {
        this.steps.delete(name);
        job.preparation = done;
      }),
    );
    return false;
  }

  /** Behind a queued job that waits, starts what later ones will need, where that cannot change their outcome. */
  startAhead(backlog: Backlog, round: Round): void {
    const inSight = Math.min(lookAhead, backlog.length);
    if (inSight === this.seen) return;
    this.seen = inSight;
    const ahead = { states: new Set<string>(), placings: new Set<string>() };
    for (let offset = 0; offset < inSight; offset++) {
      const job = backlog.peek(offset);
      const order = job && orderOf(job);
      if (job === undefined || order === undefined) continue;
      const { actor, address, command } = order;
      const { tenant, key, placedBy } = address;
      const state = JSON.stringify([actor.name, tenant, key]);
      const placing = JSON.stringify([tenant, key, placedBy?.shardKey, placedBy?.spread]);
      const need = job.isWaiting ? undefined : round.needOf(job, order);
      // A search must see all that was ahead of it, and a prepare step all that was ahead for its key.
      // An errand may have the command decided elsewhere, on the direct lane, which keeps no order.
      const mustWait =
        need?.work === "prepare"
          ? ahead.states.has(state)
          : command.kind === "search" || ahead.placings.has(placing);
      if (need && !mustWait) this.start(job, need.work, need.order, round.now);
      ahead.states.add(state);
      ahead.placings.add(placing);
    }
  }

  private async runErrand(job: Job, { id }: Order, errand: Errand): Promise<void> {
    // The plan has changed since any prepare step, and with it the ID that a new resource gets.
    job.preparation = undefined;
    try {
      Object.assign(job, await errand());
    } catch (error) {
      // A queued command is never given up. It asks again when its turn next comes.
      if (job.lane === "queued") await pause(errandRetryMs);
      else
        job.reply = failure(
          id,
          "unavailable",
          `${messageOf(error)}; send the command again with the same ID`,
        );
    }
  }

  private wait(job: Job, work: Promise<void>): void {
    job.isWaiting = true;
    if (job.lane !== "queued") {
      this.jobs.add(job);
      this.bytes += job.bytes;
    }
    void work.then(() => {
      job.isWaiting = false;
      if (job.lane === "queued") this.seen = 0;
      if (this.jobs.delete(job)) {
        this.bytes -= job.bytes;
        this.direct.push(job);
      }
      this.wake();
    });
  }
}
