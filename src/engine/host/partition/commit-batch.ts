import { limits } from "../../base/limits.js";
import { isRead } from "../../model/command.js";
import type { Reply } from "../../protocol/messages.js";
import type { ExecutionContext } from "../../state/context.js";
import { countRejection, type HostContext } from "../context.js";
import type { PendingCommand } from "../ingress/pending-command.js";
import { type DedupTable, deduplicatedUntil, type Fingerprint } from "./dedup-table.js";
import type { Duplicate } from "./duplicate-responder.js";
import {
  type BatchState,
  type Blocked,
  type Decided,
  type Deferred,
  processCommand,
} from "./process-command.js";
import type { QueueProgress } from "./queue-progress.js";
import type { ShardResolver } from "./shard-resolver.js";

/**
 * A batch is full at this size. That leaves room in the NATS message for one more entry of the largest size, and 64
 * KiB for the commit's header.
 */
const fullAtBytes = limits.messageBytes - limits.entryBytes - 64 * 1024;
/** This limits how long one batch can occupy the event loop. */
const fullAtCommands = 2000;

/** The parts of a partition that stay the same from one batch to the next. */
export type BatchDependencies = Pick<BatchState, "context" | "execution" | "shardResolver" | "dedupTable">;

/**
 * The commands of one group commit. They are decided in order, all at the same instant. No caller learns its
 * outcome until the batch's write has succeeded. That write is a commit, or a write to the fence register if there
 * is nothing to log.
 */
export class CommitBatch implements BatchState {
  readonly context: HostContext;
  readonly execution: ExecutionContext;
  readonly shardResolver: ShardResolver;
  readonly dedupTable: DedupTable;
  readonly logged = new Map<Fingerprint, Decided>();
  idsLeft: number;
  dayIdsLeft: number;
  /** The commit's entries, as JSON. */
  readonly entries: string[] = [];
  /** Every command in the batch, whether or not it has an entry. */
  readonly commands: PendingCommand[] = [];
  /** The commands whose entries are in earlier commits. */
  readonly duplicates: Duplicate[] = [];
  private readonly decisions: { pending: PendingCommand; decided: Decided }[] = [];
  /**
   * Rejections, and outcomes from other partitions. They add no entry to this commit, but are still sent only after
   * the batch's write succeeds.
   */
  private readonly otherReplies: { pending: PendingCommand; reply: Reply<object> }[] = [];
  private bytes = 0;

  constructor(
    { context, execution, shardResolver, dedupTable }: BatchDependencies,
    readonly progress: QueueProgress,
    readonly now: number,
    readonly dedupTime: number,
  ) {
    this.context = context;
    this.execution = execution;
    this.shardResolver = shardResolver;
    this.dedupTable = dedupTable;
    this.idsLeft = limits.rememberedIds - dedupTable.size;
    this.dayIdsLeft = limits.rememberedDayIds - dedupTable.daySize;
  }

  get isFull(): boolean {
    return this.bytes >= fullAtBytes || this.commands.length >= fullAtCommands;
  }

  get isEmpty(): boolean {
    return this.commands.length === 0 && !this.progress.hasNewOutOfOrderDecisions;
  }

  isRedelivery(pending: PendingCommand): boolean {
    return this.progress.isRedelivery(pending);
  }

  /** Processes a command and adds it to the batch. If the command cannot be added yet, the result says why. */
  add(pending: PendingCommand): Blocked | Deferred | undefined {
    const { routed, reply } = pending;
    if (reply !== undefined) this.otherReplies.push({ pending, reply });
    else if (routed !== undefined) {
      const step = processCommand(this, pending, routed);
      switch (step.kind) {
        case "blocked":
        case "deferred":
          return step;
        case "rejected":
          this.otherReplies.push({ pending, reply: step.failure });
          break;
        case "duplicate":
          this.duplicates.push({ pending, routed, seq: step.seq });
          break;
        case "duplicateInBatch":
          this.decisions.push({ pending, decided: step.first });
          break;
        case "decided":
          this.decisions.push({ pending, decided: step });
          this.addEntry(step);
      }
    }
    this.commands.push(pending);
    this.progress.advance(pending);
    return undefined;
  }

  hasEvent(matches: (actor: string, type: string) => boolean): boolean {
    for (const { routed, outcome } of this.logged.values()) {
      if (outcome.entry?.events.some(({ actor = routed.actor.name, type }) => matches(actor, type)))
        return true;
    }
    return false;
  }

  /** Adds the batch's IDs to the deduplication table and sends the replies. Call it once the write has succeeded. */
  onCommitted(seq: number, position: string): void {
    const { context, now } = this;
    for (const [fingerprint, { routed }] of this.logged) {
      this.dedupTable.add(fingerprint, deduplicatedUntil(routed, now), seq, now);
    }
    const committedAt = context.runtime.monotonicNow();
    for (const { pending, decided } of this.decisions) {
      const { routed, outcome } = decided;
      const { error, result = {}, entry } = outcome;
      const { id } = routed;
      context.metrics.answered(routed, error?.code ?? "ok", committedAt - pending.arrivedAt, outcome.result);
      const reply: Reply<object> = error
        ? { id, ok: false, error, position: entry && position }
        : { id, ok: true, result, position };
      pending.replies?.set(pending.index, reply);
      if (error) this.discardDataKeys(pending, entry?.json ?? JSON.stringify(error));
    }
    for (const { pending, reply } of this.otherReplies) {
      pending.replies?.set(pending.index, reply);
      this.discardDataKeys(pending, "");
    }
  }

  private addEntry(decided: Decided): void {
    const { routed, fingerprint, outcome } = decided;
    if (outcome.entry === undefined) {
      if (outcome.error && !isRead(routed.command)) countRejection(this.context, outcome.error.code);
      return;
    }
    this.entries.push(outcome.entry.json);
    this.bytes += outcome.entry.bytes;
    this.logged.set(fingerprint, decided);
    this.idsLeft--;
    if (routed.remember) this.dayIdsLeft--;
  }

  /** Destroys the encryption keys that a failed command's prepare step created, except those that `keptJson` names. */
  private discardDataKeys({ preparation }: PendingCommand, keptJson: string): void {
    if (!preparation?.dataKeys.length) return;
    void this.context.vaults.discard(preparation.dataKeys.filter((id) => !keptJson.includes(id)));
  }
}
