import { hash } from "node:crypto";
import { Condition } from "../../base/condition.js";
import { LatchlogError, messageOf } from "../../base/errors.js";
import { assertSerialisable, canonicalJson } from "../../base/json.js";
import { limits } from "../../base/limits.js";
import { backoffMs, retryPolicies } from "../../base/retry.js";
import { systemRuntime } from "../../base/system-runtime.js";
import { type Commit, type Head, headOf } from "../../log/commit.js";
import { restoresBefore } from "../../log/deployment.js";
import type { PartitionLog } from "../../log/partition-log.js";
import type { Entry } from "../../model/entry.js";
import { copyOf } from "../../model/isolation.js";
import type { FollowUp, FollowUpReply, Reaction, ReactionContext } from "../../model/reaction.js";
import type { ReactionStatus } from "../../protocol/messages.js";
import type { HostContext } from "../context.js";
import { admit, isFailure } from "../ingress/admit.js";

/** After the last event that concerned it, it keeps its reader for this long. */
const lingerMs = 1000;
const tenantsAtOnce = 256;

/** What a handler has made of one event, for `flush`. */
interface Gathered {
  readonly item: unknown;
  readonly context: ReactionContext;
}

/**
 * Runs one reaction over one partition's log, for as long as this host owns the partition. It reads the
 * log only when a commit concerns it. Its cursor goes into the marks of each commit, and so survives.
 */
export class ReactionRunner {
  private problem: string | undefined;
  /** The last commit that may hold an event for it. */
  private wanted: number;
  private isReading = false;
  /** By tenant. It holds no more than one read of the log brings. */
  private readonly gathered = new Map<string, Gathered[]>();
  private readonly bell = new Condition(systemRuntime);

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
    this.wanted = head.counter;
    signal.addEventListener("abort", () => this.bell.notifyAll());
    void this.run();
  }

  get status(): ReactionStatus {
    return {
      name: this.reaction.name,
      lag: Math.max(0, this.wanted - this.cursor.counter),
      problem: this.problem,
    };
  }

  concerns(actor: string, type: string): boolean {
    return actor === this.reaction.actor.name && Object.hasOwn(this.reaction.on, type);
  }

  committed(head: Head, concernsIt: boolean): void {
    this.head = head;
    if (concernsIt) this.wanted = head.counter;
    this.skipAhead();
    if (concernsIt) this.bell.notifyAll();
  }

  private skipAhead(): void {
    const { counter } = this.cursor;
    if (!this.isReading && counter >= this.wanted && counter < this.head.counter) this.cursor = this.head;
  }

  private async run(): Promise<void> {
    if (this.cursor.counter < this.wanted) await this.retryForever(() => this.skipTrimmed());
    while (!this.signal.aborted) {
      await this.bell.until(() => this.signal.aborted || this.cursor.counter < this.wanted);
      this.isReading = true;
      await this.retryForever(() => this.read());
      this.isReading = false;
      this.skipAhead();
    }
  }

  /** Only hosts that lack this reaction trim past it. Waiting for what is gone would stop it for good. */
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
    let [savedAt, isSaved] = [Number.NEGATIVE_INFINITY, true];
    try {
      for (let firedAt = 0; this.cursor.counter < this.wanted || performance.now() - firedAt < lingerMs; ) {
        let fired = false;
        for (const commit of await reader.next()) {
          // The next owner's commits are its own to react to.
          if (commit.epoch > this.head.epoch) await this.bell.until(() => this.signal.aborted);
          fired = (await this.reactTo(commit)) || fired;
          this.signal.throwIfAborted();
          if (this.gathered.size === 0) this.cursor = headOf(commit);
        }
        if (this.gathered.size > 0) {
          await this.retryForever(() => this.flush());
          this.signal.throwIfAborted();
          this.cursor = reader.head;
        }
        if (fired) [firedAt, isSaved] = [performance.now(), false];
        // Every commit carries the cursor, so a stream of events needs no commit of its own for each batch.
        if (isSaved || (flush && performance.now() - savedAt < lingerMs)) continue;
        [savedAt, isSaved] = [performance.now(), true];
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
        if (!this.concerns(event.actor ?? entry.actor, event.type)) continue;
        const id = `${name}:${commit.id}:${ordinal++}`;
        await this.retryForever(async () => {
          // Each attempt gets its own copies, or a second one would find what the first had changed.
          const context = this.contextOf(id, commit, index, entry, event.key);
          const data = actor.vocabulary.upcast(event.type, event.v, copyOf(event.data));
          const item = await on[event.type]?.(data, context);
          if (flush === undefined) return;
          const gathered = this.gathered.get(entry.tenant) ?? [];
          gathered.push({ item, context });
          this.gathered.set(entry.tenant, gathered);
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

  /** Tenants go side by side, and each one's items in order. What has been flushed is not tried again. */
  private async flush(): Promise<void> {
    const tenants = this.gathered.entries();
    const work = async (): Promise<void> => {
      for (const [tenant, gathered] of tenants) {
        while (gathered.length > 0) {
          const batch = gathered.slice(0, limits.reactionBatch);
          const [items, last] = [batch.map(({ item }) => item), batch.at(-1)];
          if (last) await this.reaction.flush?.(items, last.context);
          gathered.splice(0, batch.length);
        }
        this.gathered.delete(tenant);
      }
    };
    const length = Math.min(tenantsAtOnce, this.gathered.size);
    for (const outcome of await Promise.allSettled(Array.from({ length }, work))) {
      if (outcome.status === "rejected") throw outcome.reason;
    }
  }

  private async send(eventId: string, cause: Entry, followUp: FollowUp): Promise<FollowUpReply> {
    this.signal.throwIfAborted();
    assertSerialisable(followUp, "");
    const request = JSON.parse(JSON.stringify({ ...followUp, tenant: followUp.tenant ?? cause.tenant }));
    const id = followUpIdOf(this.context.keys.followUps, eventId, request);
    const command = { ...request, id, correlationId: cause.correlationId ?? cause.id };
    const caller = `_reaction-${this.reaction.name}`;
    const admitted = admit(this.context, command, 0, {
      caller,
      lane: "direct",
      measure: true,
      idAt: () => id,
    });
    // A malformed command is the reaction's own fault. It is not passed over, so it shows until it is mended.
    const reply = isFailure(admitted)
      ? admitted
      : await this.context.partitionRpc.ask(admitted.address.partition, id, { caller, command });
    if (!reply.ok && (reply === admitted || reply.error.code === "internal"))
      throw new LatchlogError(reply.error.code, reply.error.message);
    return reply;
  }

  /** Nothing is ever skipped: what fails is tried again, and shows in the log and in the status meanwhile. */
  private async retryForever(attempt: () => Promise<void>, counter?: number): Promise<void> {
    for (let failures = 0; !this.signal.aborted; failures++) {
      try {
        await attempt();
        this.problem = undefined;
        return;
      } catch (error) {
        if (this.signal.aborted) return;
        const position = this.log.positionOf(counter ?? this.cursor.counter + 1);
        const fields = { reaction: this.reaction.name, position, cause: messageOf(error) };
        this.problem = `held up at ${position}: ${fields.cause}`;
        this.context.logger.warn(fields, "a reaction failed, and will be tried again");
        await systemRuntime.sleep(backoffMs(systemRuntime, retryPolicies.reaction, failures), this.signal);
      }
    }
  }
}

/** The same on any host and in any release, so that a reaction which runs again repeats nothing. */
export function followUpIdOf(key: string, eventId: string, request: unknown): string {
  return hash("sha256", `${key}${eventId}${canonicalJson(request)}`, "base64url").slice(0, 22);
}
