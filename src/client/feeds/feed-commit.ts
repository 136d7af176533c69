import { Chain } from "../../engine/log/chain.js";
import { type Commit, type Head, headOf } from "../../engine/log/commit.js";
import { LogReader, type PartitionLog } from "../../engine/log/partition-log.js";
import type { StoredEvent } from "../../engine/model/entry.js";
import { StreamReader } from "../../engine/nats/stream-reader.js";

/**
 * One commit's published events, grouped by feed. Subscribers share this object, and each reads its own feed.
 */
export interface FeedCommit {
  readonly head: Head;
  readonly bytes: number;
  readonly feeds: ReadonlyMap<string, readonly StoredEvent[]>;
}

export function feedName(tenant: string, actor: string, key: string): string {
  return JSON.stringify([tenant, actor, key]);
}

export function feedCommitOf(commit: Commit): FeedCommit {
  const feeds = new Map<string, StoredEvent[]>();
  for (const { tenant, actor, key = "", events } of commit.entries) {
    const published = events.filter(({ type }) => type === "Published");
    if (published.length === 0) continue;
    // A command publishes only to its own feed, so the entry's key identifies the feed.
    const name = feedName(tenant, actor, key);
    const earlier = feeds.get(name);
    if (earlier === undefined) feeds.set(name, published);
    else earlier.push(...published);
  }
  return { head: headOf(commit), bytes: commit.data.length, feeds };
}

/**
 * Opens a reader of the commits after `head`, which must have been read from the current stream. Unlike
 * `log.read`, it trusts the head's stream sequence even if that commit predates a restore. Otherwise each
 * catch-up would read a restored log from its start.
 */
export function readAfter(log: PartitionLog, head: Head): LogReader {
  const chain = new Chain(log.deployment, log.partition.name, head);
  return new LogReader(log, new StreamReader(log.js, log.location, head.seq), chain);
}
