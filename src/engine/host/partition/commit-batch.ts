import { quote } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import type { CommitCheckpoints, IntakeCursor, QueueCursor } from "../../log/commit.js";
import { isAfter } from "../../log/log-writer.js";
import { isRead } from "../../model/command.js";
import { type Refused, refuse } from "../../model/decision.js";
import { type Failure, failure, type Reply } from "../../protocol/messages.js";
import type { ExecutionContext, RoutedCommand } from "../../state/context.js";
import { execute, type Outcome, record, unrecorded } from "../../state/execute.js";
import { committedPlanOf } from "../../state/shard-lookup.js";
import { countRejection, type HostContext } from "../context.js";
import { isFailure, rejectInternal } from "../ingress/admit.js";
import { advanceIntake, wasRoutedAlike } from "../ingress/intake-format.js";
import { type PendingCommand, routedCommandOf } from "../ingress/pending-command.js";
import type { AnyReply } from "../ingress/reply-collector.js";
import { type DedupTable, deduplicatedUntil, type Fingerprint, fingerprintOf } from "./dedup-table.js";
import { idReused } from "./duplicate-responder.js";
import type { RemoteLookup, ShardResolver } from "./shard-resolver.js";

/** With the largest entry on top, and the header, a commit still fits in one message. */
const fullAtBytes = limits.messageBytes - limits.entryBytes - 64 * 1024;
/** Bounds how long one round holds the event loop. */
const fullAtJobs = 2000;

/** Why a job cannot be decided yet: it needs work done, or the host cannot judge it just now. */
export type Hold = Need | Failure;

/** Work that a job needs done off the loop. `order` has its final address. */
export interface Need {
  readonly work: "prepare" | RemoteLookup;
  readonly order: RoutedCommand;
}

interface Decided {
  readonly order: RoutedCommand;
  readonly outcome: Outcome;
}

/** The commands of one commit, decided in order at one instant. Nobody hears of them until it is stored. */
export class CommitBatch {
  readonly entries: string[] = [];
  readonly commands: PendingCommand[] = [];
  /** Commands that earlier commits hold. */
  readonly duplicates: { job: PendingCommand; order: RoutedCommand; seq: number }[] = [];
  /** The queue has been consumed up to and including this message. */
  consumedSeq = 0;
  private readonly answers: { job: PendingCommand; with: Decided | Reply<object> }[] = [];
  private readonly recorded = new Map<Fingerprint, Decided>();
  private queue: QueueCursor | undefined;
  private intake: IntakeCursor | undefined;
  private bytes = 0;
  private dayIds = 0;
  private readonly idRoom: number;

  constructor(
    private readonly context: HostContext,
    private readonly world: ExecutionContext,
    private readonly whereabouts: ShardResolver,
    private readonly ids: DedupTable,
    private readonly before: CommitCheckpoints,
    readonly now: number,
    private readonly idTime: number,
  ) {
    this.queue = before.queue;
    this.intake = before.intake;
    this.idRoom = limits.rememberedIds - ids.size;
  }

  get isFull(): boolean {
    return this.bytes >= fullAtBytes || this.commands.length >= fullAtJobs;
  }

  get marks(): CommitCheckpoints {
    return { ...this.before, queue: this.queue, intake: this.intake };
  }

  /** Decides a job, or says why it must wait. */
  take(pending: PendingCommand): Hold | undefined {
    const { admitted } = pending;
    const isEcho = this.isEcho(pending);
    if (admitted !== undefined && isFailure(admitted)) this.answers.push({ job: pending, with: admitted });
    else if (pending.reply !== undefined) this.answers.push({ job: pending, with: pending.reply });
    else if (admitted !== undefined) {
      const hold = this.decide(pending, admitted, isEcho);
      if (hold !== undefined) return hold;
    }
    this.commands.push(pending);
    if (!wasPassed(pending.queue, this.queue)) this.queue = pending.queue ?? this.queue;
    if (!isEcho && pending.intake) this.intake = advanceIntake(this.intake, pending.intake);
    if (pending.endsMessage) this.consumedSeq = pending.queue?.seq ?? 0;
    return undefined;
  }

  /** What a job would need if it were decided now. Nothing is decided. */
  needOf(pending: PendingCommand, routed: RoutedCommand): Need | undefined {
    if (pending.reply || this.isEcho(pending) || !this.isAllowed(routed)) return undefined;
    const placed = this.place(pending, routed);
    if (!("work" in placed)) return undefined;
    const id = fingerprintOf(this.context.keys.commandIds, routed.caller, routed.id);
    return this.recorded.has(id) || this.ids.find(id, this.idTime) !== undefined ? undefined : placed;
  }

  hasEvent(test: (actor: string, type: string) => boolean): boolean {
    for (const { order: routed, outcome } of this.recorded.values()) {
      if (outcome.entry?.events.some(({ actor = routed.actor.name, type }) => test(actor, type))) return true;
    }
    return false;
  }

  /** Once the commit is stored: remembers its commands, and releases their replies. */
  onCommitted(seq: number, position: string): void {
    for (const [id, { order: routed }] of this.recorded)
      this.ids.add(id, deduplicatedUntil(routed, this.now), seq, this.now);
    const concludedAt = performance.now();
    for (const { job: pending, with: answer } of this.answers) {
      const isDecided = "outcome" in answer;
      if (isDecided)
        this.context.metrics.answered(
          answer.order,
          answer.outcome.error?.code ?? "ok",
          concludedAt - pending.arrivedAt,
          answer.outcome.result,
        );
      pending.replies?.set(pending.index, isDecided ? replyTo(answer, position) : answer);
      if (pending.preparation?.made.length)
        void this.context.vaults.discard(unused(pending.preparation.made, answer));
    }
  }

  /** `isEcho` marks a command that was forwarded or read twice. It may be answered, but not decided again. */
  private decide(pending: PendingCommand, routed: RoutedCommand, isEcho: boolean): Hold | undefined {
    const id = fingerprintOf(this.context.keys.commandIds, routed.caller, routed.id);
    const twin = this.recorded.get(id);
    const seq = twin ? undefined : this.ids.find(id, this.idTime);
    if (twin !== undefined) {
      this.answers.push({
        job: pending,
        with: twin.order.digest === routed.digest ? twin : idReused(routed.id),
      });
    } else if (seq !== undefined) this.duplicates.push({ job: pending, order: routed, seq });
    else if (isEcho) this.answers.push({ job: pending, with: decidedBefore(routed) });
    else return this.decideAfresh(pending, routed, id);
    return undefined;
  }

  private decideAfresh(pending: PendingCommand, asked: RoutedCommand, id: Fingerprint): Hold | undefined {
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
    const routed = this.unfitness(judged) ?? (allowed ? this.place(pending, judged) : judged);
    if ("work" in routed) return routed;
    if (isFailure(routed)) this.answers.push({ job: pending, with: routed });
    else this.note(pending, routed, id, this.outcomeOf(pending, routed, refusal));
    return undefined;
  }

  private note(
    pending: PendingCommand,
    routed: RoutedCommand,
    id: Fingerprint,
    outcome: Outcome | Failure,
  ): void {
    if ("ok" in outcome) {
      this.answers.push({ job: pending, with: outcome });
      return;
    }
    const decided = { order: routed, outcome };
    this.answers.push({ job: pending, with: decided });
    if (outcome.entry !== undefined) {
      this.entries.push(outcome.entry.json);
      this.bytes += outcome.entry.bytes;
      this.recorded.set(id, decided);
      if (routed.remember) this.dayIds++;
    } else if (outcome.error && !isRead(routed.command)) countRejection(this.context, outcome.error.code);
  }

  private isEcho(pending: PendingCommand): boolean {
    if (wasPassed(pending.queue, this.queue)) return true;
    if (pending.intake === undefined || isAfter(pending.intake, this.intake)) return false;
    if (wasRoutedAlike(pending.intake, this.intake)) return true;
    // Where the cursor proves nothing, only the command's ID can show that it is a repeat.
    const routed = routedCommandOf(pending);
    return !(
      routed?.address.placedBy && committedPlanOf(this.world, routed.actor.group, routed.address.tenant)
    );
  }

  /** Callers whose names begin with an underscore are the hosts themselves. */
  private isAllowed({ caller, actor, commandName, address }: RoutedCommand): boolean | undefined {
    return caller.startsWith("_") || this.context.authorize(caller, address.tenant, actor.name, commandName);
  }

  /** The order with its final address once it can be decided here, or else what has to happen first. */
  private place(pending: PendingCommand, asked: RoutedCommand): RoutedCommand | Failure | Need {
    const { deadline = this.now } = asked;
    const isLate = deadline < this.now;
    // A late change still goes where it belongs, for as long as an earlier copy may be remembered there.
    if (isLate && (isRead(asked.command) || deduplicatedUntil({ deadline }, deadline) < this.now))
      return asked;
    const routed = this.whereabouts.of(pending, asked, this.now);
    if (typeof routed === "function") return { work: routed, order: asked };
    const mustPrepare = !isLate && !isFailure(routed) && routed.command.prepare && !pending.preparation;
    return mustPrepare ? { work: "prepare", order: routed } : routed;
  }

  private outcomeOf(
    { preparation }: PendingCommand,
    routed: RoutedCommand,
    refusal: Refused | undefined,
  ): Outcome | Failure {
    if (refusal?.error.code === "deadline_exceeded" && isRead(routed.command))
      return unrecorded(refusal.error);
    if (refusal) return record(routed, refusal);
    if (preparation && "failure" in preparation) return preparation.failure;
    try {
      return execute(this.world, routed, this.now, preparation?.value);
    } catch (error) {
      return rejectInternal(this.context, routed.id, error, routed);
    }
  }

  private lateness({ deadline }: RoutedCommand): Refused | undefined {
    if (deadline === undefined || deadline >= this.now) return undefined;
    const passed = `the deadline passed ${this.now - deadline} ms ago, so this attempt changed nothing`;
    return refuse("deadline_exceeded", passed);
  }

  /** What would have an ID remembered for longer than there is room for. */
  private unfitness({ id, deadline, remember }: RoutedCommand): Failure | undefined {
    if (deadline !== undefined && deadline > this.now + limits.deadlineMs + limits.clockSkewMs) {
      countRejection(this.context, "invalid_request");
      return failure(
        id,
        "invalid_request",
        `deadline: over ${limits.deadlineMs} ms away; leave it out to set none`,
      );
    }
    if (remember && this.ids.daySize + this.dayIds >= limits.rememberedDayIds) {
      countRejection(this.context, "quota_exceeded");
      return failure(
        id,
        "quota_exceeded",
        `remember: this partition keeps ${limits.rememberedDayIds} IDs for a day`,
      );
    }
    return undefined;
  }
}

function wasPassed(place: QueueCursor | undefined, consumed: QueueCursor | undefined): boolean {
  return place !== undefined && !isAfter(place, consumed);
}

function decidedBefore({ id }: RoutedCommand): Failure {
  return failure(id, "unavailable", "it was decided before, and its outcome is not kept; send it again");
}

function forbidden({ caller, actor, commandName, address }: RoutedCommand): Refused {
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
