import type { Cursor, IntakeCursor, Marks } from "../../log/commit.js";
import { isAfter } from "../../log/log-writer.js";
import { isRead } from "../../model/command.js";
import { type Refused, refuse } from "../../model/decision.js";
import { quote } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import type { Order, World } from "../../state/context.js";
import { execute, type Outcome, record, unrecorded } from "../../state/execute.js";
import { keptPlan } from "../../state/shard-lookup.js";
import { type Failure, failure, type Reply } from "../../protocol/messages.js";
import { fault, isFailure } from "../ingress/admit.js";
import type { AnyReply } from "../ingress/reply-collector.js";
import { advanceIntake, wasRoutedAlike } from "../ingress/intake-format.js";
import { type Job, orderOf } from "../ingress/pending-command.js";
import { type Fingerprint, fingerprintOf, type RememberedIds, rememberedUntil } from "./dedup-table.js";
import { idReused } from "./duplicate-responder.js";
import { countTurnedAway, type Surroundings } from "../context.js";
import type { Errand, Whereabouts } from "./shard-resolver.js";

/** With the largest entry on top, and the header, a commit still fits in one message. */
const fullAtBytes = limits.messageBytes - limits.entryBytes - 64 * 1024;
/** Bounds how long one round holds the event loop. */
const fullAtJobs = 2000;

/** Why a job cannot be decided yet: it needs work done, or the host cannot judge it just now. */
export type Hold = Need | Failure;

/** Work that a job needs done off the loop. `order` has its final address. */
export interface Need {
  readonly work: "prepare" | Errand;
  readonly order: Order;
}

interface Decided {
  readonly order: Order;
  readonly outcome: Outcome;
}

/** The commands of one commit, decided in order at one instant. Nobody hears of them until it is stored. */
export class Round {
  readonly entries: string[] = [];
  readonly jobs: Job[] = [];
  /** Commands that earlier commits hold. */
  readonly repeats: { job: Job; order: Order; seq: number }[] = [];
  /** The queue has been consumed up to and including this message. */
  consumedSeq = 0;
  private readonly answers: { job: Job; with: Decided | Reply<object> }[] = [];
  private readonly recorded = new Map<Fingerprint, Decided>();
  private queue: Cursor | undefined;
  private intake: IntakeCursor | undefined;
  private bytes = 0;
  private dayIds = 0;
  private readonly idRoom: number;

  constructor(
    private readonly host: Surroundings,
    private readonly world: World,
    private readonly whereabouts: Whereabouts,
    private readonly ids: RememberedIds,
    private readonly before: Marks,
    readonly now: number,
    private readonly idTime: number,
  ) {
    this.queue = before.queue;
    this.intake = before.intake;
    this.idRoom = limits.rememberedIds - ids.size;
  }

  get isFull(): boolean {
    return this.bytes >= fullAtBytes || this.jobs.length >= fullAtJobs;
  }

  get marks(): Marks {
    return { ...this.before, queue: this.queue, intake: this.intake };
  }

  /** Decides a job, or says why it must wait. */
  take(job: Job): Hold | undefined {
    const { admitted } = job;
    const isEcho = this.isEcho(job);
    if (admitted !== undefined && isFailure(admitted)) this.answers.push({ job, with: admitted });
    else if (job.reply !== undefined) this.answers.push({ job, with: job.reply });
    else if (admitted !== undefined) {
      const hold = this.decide(job, admitted, isEcho);
      if (hold !== undefined) return hold;
    }
    this.jobs.push(job);
    if (!wasPassed(job.queue, this.queue)) this.queue = job.queue ?? this.queue;
    if (!isEcho && job.intake) this.intake = advanceIntake(this.intake, job.intake);
    if (job.endsMessage) this.consumedSeq = job.queue?.seq ?? 0;
    return undefined;
  }

  /** What a job would need if it were decided now. Nothing is decided. */
  needOf(job: Job, order: Order): Need | undefined {
    if (job.reply || this.isEcho(job) || !this.isAllowed(order)) return undefined;
    const placed = this.place(job, order);
    if (!("work" in placed)) return undefined;
    const id = fingerprintOf(this.host.keys.commandIds, order.caller, order.id);
    return this.recorded.has(id) || this.ids.find(id, this.idTime) !== undefined ? undefined : placed;
  }

  hasEvent(test: (actor: string, type: string) => boolean): boolean {
    for (const { order, outcome } of this.recorded.values()) {
      if (outcome.entry?.events.some(({ actor = order.actor.name, type }) => test(actor, type))) return true;
    }
    return false;
  }

  /** Once the commit is stored: remembers its commands, and releases their replies. */
  conclude(seq: number, position: string): void {
    for (const [id, { order }] of this.recorded)
      this.ids.add(id, rememberedUntil(order, this.now), seq, this.now);
    const concludedAt = performance.now();
    for (const { job, with: answer } of this.answers) {
      const isDecided = "outcome" in answer;
      if (isDecided)
        this.host.meter.answered(
          answer.order,
          answer.outcome.error?.code ?? "ok",
          concludedAt - job.arrivedAt,
          answer.outcome.result,
        );
      job.answer?.set(job.index, isDecided ? replyTo(answer, position) : answer);
      if (job.preparation?.made.length) void this.host.vaults.discard(unused(job.preparation.made, answer));
    }
  }

  /** `isEcho` marks a command that was forwarded or read twice. It may be answered, but not decided again. */
  private decide(job: Job, order: Order, isEcho: boolean): Hold | undefined {
    const id = fingerprintOf(this.host.keys.commandIds, order.caller, order.id);
    const twin = this.recorded.get(id);
    const seq = twin ? undefined : this.ids.find(id, this.idTime);
    if (twin !== undefined) {
      this.answers.push({ job, with: twin.order.digest === order.digest ? twin : idReused(order.id) });
    } else if (seq !== undefined) this.repeats.push({ job, order, seq });
    else if (isEcho) this.answers.push({ job, with: decidedBefore(order) });
    else return this.decideAfresh(job, order, id);
    return undefined;
  }

  private decideAfresh(job: Job, asked: Order, id: Fingerprint): Hold | undefined {
    const allowed = this.isAllowed(asked);
    if (allowed === undefined)
      return failure(asked.id, "unavailable", "this host's copy of the grants is stale");
    if (this.recorded.size >= this.idRoom && !isRead(asked.command)) {
      const problem = `this partition remembers ${limits.rememberedIds} command IDs already`;
      return failure(asked.id, "overloaded", problem);
    }
    // A stranger's command is an entry, but takes none of the day's quota.
    const judged = allowed ? asked : { ...asked, remember: undefined };
    const refusal = allowed ? this.lateness(judged) : forbidden(judged);
    const order = this.unfitness(judged) ?? (allowed ? this.place(job, judged) : judged);
    if ("work" in order) return order;
    if (isFailure(order)) this.answers.push({ job, with: order });
    else this.note(job, order, id, this.outcomeOf(job, order, refusal));
    return undefined;
  }

  private note(job: Job, order: Order, id: Fingerprint, outcome: Outcome | Failure): void {
    if ("ok" in outcome) {
      this.answers.push({ job, with: outcome });
      return;
    }
    const decided = { order, outcome };
    this.answers.push({ job, with: decided });
    if (outcome.entry !== undefined) {
      this.entries.push(outcome.entry.json);
      this.bytes += outcome.entry.bytes;
      this.recorded.set(id, decided);
      if (order.remember) this.dayIds++;
    } else if (outcome.error && !isRead(order.command)) countTurnedAway(this.host, outcome.error.code);
  }

  private isEcho(job: Job): boolean {
    if (wasPassed(job.queue, this.queue)) return true;
    if (job.intake === undefined || isAfter(job.intake, this.intake)) return false;
    if (wasRoutedAlike(job.intake, this.intake)) return true;
    // Where the cursor proves nothing, only the command's ID can show that it is a repeat.
    const order = orderOf(job);
    return !(order?.address.placedBy && keptPlan(this.world, order.actor.group, order.address.tenant));
  }

  /** Callers whose names begin with an underscore are the hosts themselves. */
  private isAllowed({ caller, actor, commandName, address }: Order): boolean | undefined {
    return caller.startsWith("_") || this.host.authorize(caller, address.tenant, actor.name, commandName);
  }

  /** The order with its final address once it can be decided here, or else what has to happen first. */
  private place(job: Job, asked: Order): Order | Failure | Need {
    const { deadline = this.now } = asked;
    const isLate = deadline < this.now;
    // A late change still goes where it belongs, for as long as an earlier copy may be remembered there.
    if (isLate && (isRead(asked.command) || rememberedUntil({ deadline }, deadline) < this.now)) return asked;
    const order = this.whereabouts.of(job, asked, this.now);
    if (typeof order === "function") return { work: order, order: asked };
    const mustPrepare = !isLate && !isFailure(order) && order.command.prepare && !job.preparation;
    return mustPrepare ? { work: "prepare", order } : order;
  }

  private outcomeOf({ preparation }: Job, order: Order, refusal: Refused | undefined): Outcome | Failure {
    if (refusal?.error.code === "deadline_exceeded" && isRead(order.command))
      return unrecorded(refusal.error);
    if (refusal) return record(order, refusal);
    if (preparation && "failure" in preparation) return preparation.failure;
    try {
      return execute(this.world, order, this.now, preparation?.value);
    } catch (error) {
      return fault(this.host, order.id, error, order);
    }
  }

  private lateness({ deadline }: Order): Refused | undefined {
    if (deadline === undefined || deadline >= this.now) return undefined;
    const passed = `the deadline passed ${this.now - deadline} ms ago, so this attempt changed nothing`;
    return refuse("deadline_exceeded", passed);
  }

  /** What would have an ID remembered for longer than there is room for. */
  private unfitness({ id, deadline, remember }: Order): Failure | undefined {
    if (deadline !== undefined && deadline > this.now + limits.deadlineMs + limits.clockSkewMs) {
      countTurnedAway(this.host, "invalid_request");
      return failure(
        id,
        "invalid_request",
        `deadline: over ${limits.deadlineMs} ms away; leave it out to set none`,
      );
    }
    if (remember && this.ids.daySize + this.dayIds >= limits.rememberedDayIds) {
      countTurnedAway(this.host, "quota_exceeded");
      return failure(
        id,
        "quota_exceeded",
        `remember: this partition keeps ${limits.rememberedDayIds} IDs for a day`,
      );
    }
    return undefined;
  }
}

function wasPassed(place: Cursor | undefined, consumed: Cursor | undefined): boolean {
  return place !== undefined && !isAfter(place, consumed);
}

function decidedBefore({ id }: Order): Failure {
  return failure(id, "unavailable", "it was decided before, and its outcome is not kept; send it again");
}

function forbidden({ caller, actor, commandName, address }: Order): Refused {
  const what = `${actor.name}.${commandName} in the tenant ${quote(address.tenant)}`;
  return refuse("forbidden", `${caller} has no grant for ${what}`);
}

function replyTo({ order: { id }, outcome }: Decided, position: string): AnyReply {
  const { error, result = {}, entry } = outcome;
  return error ? { id, ok: false, error, position: entry && position } : { id, ok: true, result, position };
}

/** The data keys that a prepare step made for a command which was then refused, unless the refusal keeps them. */
function unused(made: readonly string[], answer: Decided | AnyReply): string[] {
  const outcome = answer !== null && "outcome" in answer ? answer.outcome : undefined;
  if (outcome !== undefined && outcome.error === undefined) return [];
  const kept = outcome?.entry?.json ?? JSON.stringify(outcome?.error ?? {});
  return made.filter((id) => !kept.includes(id));
}
