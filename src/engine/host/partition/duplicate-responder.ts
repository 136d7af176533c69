import { ignore } from "../../base/errors.js";
import type { Commit } from "../../log/commit.js";
import type { PartitionLog } from "../../log/partition-log.js";
import type { Entry } from "../../model/entry.js";
import { failure, type Reply } from "../../protocol/messages.js";
import type { RoutedCommand } from "../../state/context.js";
import type { PendingCommand } from "../ingress/pending-command.js";
import { idReused } from "./process-command.js";

/** A command that was sent again. The commit at stream sequence `seq` holds its entry. */
export interface Duplicate {
  readonly pending: PendingCommand;
  readonly routed: RoutedCommand;
  readonly seq: number;
}

/**
 * Answers a duplicate command with its original outcome. It reads the outcome back from the log, so the
 * deduplication table needs only a few bytes for each ID, however large the result was.
 */
export class DuplicateResponder {
  /** The number and size of the commands that wait here. They count towards the partition's limits. */
  length = 0;
  bytes = 0;
  private readonly bySeq = new Map<number, Duplicate[]>();
  private running: Promise<void> | undefined;

  constructor(
    private readonly log: PartitionLog,
    private readonly onAnswered: () => void,
  ) {}

  add(duplicate: Duplicate): void {
    const waiting = this.bySeq.get(duplicate.seq) ?? [];
    this.bySeq.set(duplicate.seq, waiting);
    waiting.push(duplicate);
    this.length++;
    this.bytes += duplicate.pending.bytes;
    this.running ??= this.run();
  }

  /** Reads one commit at a time, and answers all the duplicates that wait for it. */
  private async run(): Promise<void> {
    for (const [seq, waiting] of this.bySeq) {
      const commit = (await this.log.at(seq).catch(ignore)) || undefined;
      const entries = new Map(commit?.entries.map((entry) => [`${entry.caller} ${entry.id}`, entry]));
      this.bySeq.delete(seq);
      for (const { pending, routed } of waiting) {
        const entry = entries.get(`${routed.caller} ${routed.id}`);
        pending.replies?.set(pending.index, this.replyFrom(routed, commit, entry));
        this.length--;
        this.bytes -= pending.bytes;
      }
      this.onAnswered();
    }
    this.running = undefined;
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
