import type { CommitCheckpoints, IntakeCursor, QueueCursor } from "../../log/commit.js";
import { isAfter } from "../../log/log-writer.js";
import type { ExecutionContext } from "../../state/context.js";
import { committedPlanOf } from "../../state/shard-lookup.js";
import type { IntakePlace } from "../ingress/intake-format.js";
import type { PendingCommand } from "../ingress/pending-command.js";

type Cursors = Pick<CommitCheckpoints, "queue" | "queueAhead" | "intake">;

/**
 * Tracks which queued commands a partition has consumed. Each commit stores these cursors together with its
 * entries, so the queue needs no acknowledgements, and a new owner resumes at exactly the right command.
 */
export class QueueProgress {
  /** The sequence of the last message whose commands have all been consumed in this batch, or 0. */
  consumedSeq = 0;
  /** Whether `noteDecidedAhead` has added something that must be stored. */
  hasNewOutOfOrderDecisions = false;
  private queue: QueueCursor | undefined;
  private ahead: readonly QueueCursor[];
  private intake: IntakeCursor | undefined;

  constructor(
    private readonly execution: ExecutionContext,
    { queue, queueAhead = [], intake }: Cursors,
  ) {
    this.queue = queue;
    this.ahead = queueAhead;
    this.intake = intake;
  }

  get cursors(): Cursors {
    const ahead = this.ahead.filter((place) => isAfter(place, this.queue));
    return { queue: this.queue, queueAhead: ahead.length > 0 ? ahead : undefined, intake: this.intake };
  }

  /** Whether the command has been consumed before: a new owner has read it again, or it was forwarded twice. */
  isRedelivery({ routed, queuePlace, intakePlace }: PendingCommand): boolean {
    if (queuePlace === undefined) return false;
    if (!isAfter(queuePlace, this.queue) || this.wasDecidedAhead(queuePlace)) return true;
    if (intakePlace === undefined || isAfter(intakePlace, this.intake)) return false;
    if (this.wasRoutedByDefaultPlan(intakePlace)) return true;
    // Hosts of the first release forwarded by the latest shard plan. In a resharded tenant, the cursor may then
    // have passed this command while it was being sent to another partition. Only its ID can show a duplicate.
    return !(
      routed?.address.placedBy && committedPlanOf(this.execution, routed.actor.group, routed.address.tenant)
    );
  }

  /** Moves the cursors past a command that has been added to the batch. */
  advance({ queuePlace, intakePlace }: PendingCommand): void {
    if (queuePlace === undefined) return;
    if (isAfter(queuePlace, this.queue)) this.queue = cursorAt(queuePlace);
    if (queuePlace.isLastInMessage) this.consumedSeq = queuePlace.seq;
    if (intakePlace === undefined || !isAfter(intakePlace, this.intake)) return;
    const before = this.intake?.stream === intakePlace.stream ? this.intake : undefined;
    const defaultPlanAfter = intakePlace.byDefaultPlan
      ? (before?.defaultPlanAfter ?? before?.seq ?? 0)
      : undefined;
    this.intake = { ...cursorAt(intakePlace), defaultPlanAfter };
  }

  /**
   * Records a command that another partition has decided while an earlier command holds up this queue. Without the
   * record, the next owner would forward it again, perhaps after the other partition had forgotten its ID.
   */
  noteDecidedAhead(place: QueueCursor): void {
    if (this.wasDecidedAhead(place)) return;
    this.ahead = [...this.ahead, cursorAt(place)];
    this.hasNewOutOfOrderDecisions = true;
  }

  private wasDecidedAhead({ stream, seq, index }: QueueCursor): boolean {
    return this.ahead.some((place) => place.seq === seq && place.index === index && place.stream === stream);
  }

  /** Whether this command, and every command from it up to the cursor, was forwarded by the default shard plan. */
  private wasRoutedByDefaultPlan({ byDefaultPlan, seq }: IntakePlace): boolean {
    const after = this.intake?.defaultPlanAfter;
    return byDefaultPlan && after !== undefined && seq > after;
  }
}

function cursorAt({ stream, seq, index }: QueueCursor): QueueCursor {
  return { stream, seq, index };
}
