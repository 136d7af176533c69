import { ignore } from "../../base/errors.js";
import type { Commit } from "../../log/commit.js";
import type { PartitionLog } from "../../log/partition-log.js";
import type { Entry } from "../../model/entry.js";
import { type Failure, failure, type Reply } from "../../protocol/messages.js";
import type { RoutedCommand } from "../../state/context.js";
import type { PendingCommand } from "../ingress/pending-command.js";

export function idReused(id: string): Failure {
  return failure(id, "id_reused", "id: this caller has used it for a different request");
}

/**
 * Answers commands that were sent again with their first outcome. It is read back from the log, so
 * that a remembered ID costs a few bytes whatever the size of its result.
 */
export class DuplicateResponder {
  /** Jobs that wait here, which count towards the partition's bounds. */
  length = 0;
  bytes = 0;
  private readonly bySeq = new Map<number, { job: PendingCommand; order: RoutedCommand }[]>();
  private working: Promise<void> | undefined;

  constructor(
    private readonly log: PartitionLog,
    private readonly onAnswered: () => void,
  ) {}

  add(pending: PendingCommand, routed: RoutedCommand, seq: number): void {
    const waiting = this.bySeq.get(seq) ?? [];
    this.bySeq.set(seq, waiting);
    waiting.push({ job: pending, order: routed });
    this.length++;
    this.bytes += pending.bytes;
    this.working ??= this.work();
  }

  /** One commit at a time, each read once for all who wait for it. */
  private async work(): Promise<void> {
    for (const [seq, waiting] of this.bySeq) {
      const commit = (await this.log.at(seq).catch(ignore)) || undefined;
      const entries = new Map(commit?.entries.map((entry) => [`${entry.caller} ${entry.id}`, entry]));
      this.bySeq.delete(seq);
      for (const { job: pending, order: routed } of waiting) {
        pending.replies?.set(
          pending.index,
          this.replyFrom(routed, commit, entries.get(`${routed.caller} ${routed.id}`)),
        );
        this.length--;
        this.bytes -= pending.bytes;
      }
      this.onAnswered();
    }
    this.working = undefined;
  }

  private replyFrom(
    { id, digest }: RoutedCommand,
    commit: Commit | undefined,
    entry: Entry | undefined,
  ): Reply<object> {
    if (!commit || !entry)
      return failure(id, "unavailable", "it was decided before, but the log cannot be read now");
    if (entry.digest !== digest) return idReused(id);
    const position = this.log.positionOf(commit.counter);
    if (entry.result) return { id, ok: true, result: entry.result, position };
    const notKept = {
      code: "result_not_kept",
      message: "it was accepted before, and its result, a secret, was not stored",
    };
    return { id, ok: false, error: entry.error ?? notKept, position };
  }
}
