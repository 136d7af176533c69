import { hash } from "node:crypto";
import pLimit from "p-limit";
import { Condition } from "../../base/condition.js";
import { ignore, LatchlogError, messageOf } from "../../base/errors.js";
import { assertSerialisable, canonicalJson } from "../../base/json.js";
import { limits } from "../../base/limits.js";
import { retry, retryPolicies } from "../../base/retry.js";
import { type Commit, type Head, headOf } from "../../log/commit.js";
import { restoresBefore } from "../../log/deployment.js";
import type { PartitionLog } from "../../log/partition-log.js";
import type { Entry } from "../../model/entry.js";
import type { Reaction, ReactionContext } from "../../model/reaction.js";
import type { FollowUp, FollowUpReply } from "../../model/types.js";
import { copyOf } from "../../model/user-code/copy.js";
import type { ReactionStatus } from "../../protocol/messages.js";
import type { HostContext } from "../context.js";
import { admitInternal, sendAdmitted } from "../ingress/send-internal.js";

/** The runner keeps its log reader open for this long after the last event that it handled. */
const keepReadingMs = 1000;
const maxConcurrentTenants = 256;

/** What a handler returned for one event. It waits here for the reaction's `flush`. */
interface BufferedItem {
  readonly item: unknown;
  readonly context: ReactionContext;
}

/**
 * Runs one reaction over one partition's log, for as long as this host owns the partition. This is a transactional
 * outbox: the events are the messages, and each commit stores the runner's cursor as a checkpoint. The runner
 * reads the log only when a commit holds an event that it handles.
 */
export class ReactionRunner {
  private lastError: string | undefined;
  /** The counter of the last commit that may hold an event for this reaction. */
  private targetCounter: number;
  private isReading = false;
  /** The items that wait for `flush`, by tenant. They all come from a single read of the log. */
  private readonly buffered = new Map<string, BufferedItem[]>();
  private readonly wakeUp: Condition;

  constructor(
    private readonly context: HostContext,
    readonly reaction: Reaction,
    private readonly log: PartitionLog,
    /** Every commit up to this one has been reacted to. */
    public cursor: Head,
    private head: Head,
    private readonly saveProgress: () => Promise<void>,
    private readonly signal: AbortSignal,
  ) {
    this.wakeUp = new Condition(context.runtime);
    this.targetCounter = head.counter;
    signal.addEventListener("abort", () => this.wakeUp.notifyAll());
    void this.run();
  }

  get status(): ReactionStatus {
    return {
      name: this.reaction.name,
      lag: Math.max(0, this.targetCounter - this.cursor.counter),
      problem: this.lastError,
    };
  }

  handles(actor: string, type: string): boolean {
    return actor === this.reaction.actor.name && Object.hasOwn(this.reaction.on, type);
  }

  /** `hasEvent` says whether the commit holds an event that this reaction handles. */
  onCommitted(head: Head, hasEvent: boolean): void {
    this.head = head;
    if (hasEvent) this.targetCounter = head.counter;
    this.skipAhead();
    if (hasEvent) this.wakeUp.notifyAll();
  }

  private skipAhead(): void {
    const { counter } = this.cursor;
    if (!this.isReading && counter >= this.targetCounter && counter < this.head.counter)
      this.cursor = this.head;
  }

  private async run(): Promise<void> {
    if (this.cursor.counter < this.targetCounter) await this.retryForever(() => this.skipTrimmed());
    while (!this.signal.aborted) {
      await this.wakeUp.until(() => this.signal.aborted || this.cursor.counter < this.targetCounter);
      this.isReading = true;
      await this.retryForever(() => this.read());
      this.isReading = false;
      this.skipAhead();
    }
  }

  /**
   * A host that does not have this reaction may have trimmed the log past its cursor. The runner then logs an
   * error and continues from the base, because the commits will never come back.
   */
  private async skipTrimmed(): Promise<void> {
    const { log, cursor } = this;
    const base = (await log.last())?.marks.base?.at;
    if (base === undefined || base.counter <= cursor.counter) return;
    const [from, to] = [log.positionOf(cursor.counter + 1), log.positionOf(base.counter)];
    this.context.logger.error(
      { reaction: this.reaction.name, from, to },
      "a reaction has missed commits, which were trimmed while no owner had it",
    );
    this.cursor = base;
  }

  private async read(): Promise<void> {
    const reader = this.log.read(this.cursor);
    const close = (): void => reader.close();
    this.signal.addEventListener("abort", close);
    const { flush } = this.reaction;
    const { runtime } = this.context;
    let [savedAt, isSaved] = [Number.NEGATIVE_INFINITY, true];
    try {
      for (
        let firedAt = 0;
        this.cursor.counter < this.targetCounter || runtime.monotonicNow() - firedAt < keepReadingMs;
      ) {
        let fired = false;
        for (const commit of await reader.next()) {
          // A later epoch means that another host has taken over. That host reacts to its own commits.
          if (commit.epoch > this.head.epoch) await this.wakeUp.until(() => this.signal.aborted);
          fired = (await this.reactTo(commit)) || fired;
          this.signal.throwIfAborted();
          if (this.buffered.size === 0) this.cursor = headOf(commit);
        }
        if (this.buffered.size > 0) {
          await this.retryForever(() => this.flush());
          this.signal.throwIfAborted();
          this.cursor = reader.head;
        }
        if (fired) [firedAt, isSaved] = [runtime.monotonicNow(), false];
        // Any commit stores the cursor. So a reaction with `flush` asks for a commit of its own at most once a
        // second.
        if (isSaved || (flush && runtime.monotonicNow() - savedAt < keepReadingMs)) continue;
        [savedAt, isSaved] = [runtime.monotonicNow(), true];
        void this.saveProgress();
      }
    } finally {
      this.signal.removeEventListener("abort", close);
      close();
    }
  }

  private async reactTo(commit: Commit): Promise<boolean> {
    const { name, actor, on, flush } = this.reaction;
    let [ordinal, index] = [0, -1];
    for (const entry of commit.entries) {
      for (const event of entry.events) {
        index++;
        if (!this.handles(event.actor ?? entry.actor, event.type)) continue;
        const id = `${name}:${commit.id}:${ordinal++}`;
        await this.retryForever(async () => {
          // Each attempt gets its own copy of the event, so that a retry cannot see what an earlier attempt
          // changed.
          const context = this.contextOf(id, commit, index, entry, event.key);
          const data = actor.vocabulary.upcast(event.type, event.v, copyOf(event.data));
          const item = await on[event.type]?.(data, context);
          if (flush === undefined) return;
          const buffered = this.buffered.get(entry.tenant) ?? [];
          buffered.push({ item, context });
          this.buffered.set(entry.tenant, buffered);
        }, commit.counter);
      }
    }
    return ordinal > 0;
  }

  private contextOf(id: string, commit: Commit, index: number, entry: Entry, key?: string): ReactionContext {
    const { context, log, signal } = this;
    const { tenant, audit } = entry;
    const restores = restoresBefore(log.deployment, commit.log);
    return {
      id,
      time: commit.time,
      tenant,
      key: key ?? entry.key ?? "",
      place: { partition: commit.partition, order: [restores, commit.counter, index] },
      audit: copyOf(audit),
      signal,
      topology: context.partitionRpc.topology(tenant),
      send: (command) => this.send(id, entry, command),
      erase: (value) => context.vaults.erase(tenant, value),
    };
  }

  /**
   * Flushes tenants concurrently, and each tenant's items in order. A retry skips the items that were already
   * flushed.
   */
  private async flush(): Promise<void> {
    const limit = pLimit(maxConcurrentTenants);
    const flushes = Array.from(this.buffered, ([tenant, buffered]) =>
      limit(() => this.flushTenant(tenant, buffered)),
    );
    for (const result of await Promise.allSettled(flushes))
      if (result.status === "rejected") throw result.reason;
  }

  private async flushTenant(tenant: string, buffered: BufferedItem[]): Promise<void> {
    while (buffered.length > 0) {
      const batch = buffered.slice(0, limits.reactionBatch);
      const [items, last] = [batch.map(({ item }) => item), batch.at(-1)];
      if (last) await this.reaction.flush?.(items, last.context);
      buffered.splice(0, batch.length);
    }
    this.buffered.delete(tenant);
  }

  private async send(eventId: string, cause: Entry, followUp: FollowUp): Promise<FollowUpReply> {
    this.signal.throwIfAborted();
    assertSerialisable(followUp, "");
    const request = JSON.parse(JSON.stringify({ ...followUp, tenant: followUp.tenant ?? cause.tenant }));
    const id = followUpIdOf(this.context.keys.followUps, eventId, request);
    const command = { ...request, id, correlationId: cause.correlationId ?? cause.id };
    const admission = admitInternal(this.context, `_reaction-${this.reaction.name}`, command);
    const reply =
      admission.kind === "rejected" ? admission.failure : await sendAdmitted(this.context, admission.command);
    // A malformed command is a bug in the reaction. Throwing makes the reaction retry, so the bug shows in `status`.
    if (!reply.ok && (admission.kind === "rejected" || reply.error.code === "internal")) {
      throw new LatchlogError(reply.error.code, reply.error.message);
    }
    return reply;
  }

  /** A reaction never skips an event. A failure is retried, and meanwhile shows in the host's log and in `status`. */
  private async retryForever(attempt: () => Promise<void>, counter?: number): Promise<void> {
    const { context, signal } = this;
    const shouldRetry = (error: unknown): boolean => {
      const position = this.log.positionOf(counter ?? this.cursor.counter + 1);
      const fields = { reaction: this.reaction.name, position, cause: messageOf(error) };
      this.lastError = `held up at ${position}: ${fields.cause}`;
      context.logger.warn(fields, "a reaction failed, and will be tried again");
      return true;
    };
    const attemptWhileOwner = async (): Promise<void> => {
      signal.throwIfAborted();
      await attempt();
      this.lastError = undefined;
    };
    // This rejects only once the host has lost the partition. The next owner then resumes from the cursor.
    await retry(context.runtime, retryPolicies.reaction, attemptWhileOwner, { shouldRetry, signal }).catch(
      ignore,
    );
  }
}

/**
 * A follow-up command's ID. It is the same on any host and in any release, so the commands of a reaction that runs
 * again are deduplicated.
 */
export function followUpIdOf(key: string, eventId: string, request: unknown): string {
  return hash("sha256", `${key}${eventId}${canonicalJson(request)}`, "base64url").slice(0, 22);
}
