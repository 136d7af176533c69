import { isLater } from "../../actors/feeds/outbox.js";
import { permissionChanges } from "../../actors/feeds/permission-changes.js";
import { revocationFeed } from "../../actors/feeds/revocation-feed.js";
import { feeds } from "../../actors/shared/groups.js";
import { type OrderedPayload, payloadOf, publishedEvent } from "../../actors/webhooks/payloads.js";
import type { Backfill, FeedRange } from "../../actors/webhooks/transport.js";
import { readAfter } from "../../client/feeds/feed-commit.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { Chain } from "../../engine/log/chain.js";
import { type Commit, type Head, headOf, origin } from "../../engine/log/commit.js";
import { type Deployment, readDeployment, restoresBefore } from "../../engine/log/deployment.js";
import { PartitionLog } from "../../engine/log/partition-log.js";
import type { JetStream } from "../../engine/nats/jetstream.js";
import { Router } from "../../engine/routing/router.js";

const maxReadMs = 2000;

/**
 * Reads a range of a feed's events from the log, to refill a webhook's backlog. It stops early when the
 * payloads would not fit in one entry, or when the prepare step is short of time. `reached` says how far it
 * got.
 */
export async function backfill(js: JetStream, range: FeedRange): Promise<Backfill> {
  const deployment = await readDeployment(js);
  const { tenant, after, upTo, maxEvents } = range;
  const [partition] = new Router(deployment.layout).partitionsOfTenant(feeds, tenant);
  const log = partition && new PartitionLog(js, deployment, partition);
  const last = await log?.last();
  if (log === undefined || last === undefined)
    throw new LatchlogError("log_truncated", "the feeds' log is empty");
  const base = last.marks.base?.at ?? origin;
  const trimmed = base.counter >= after[1];
  const start = await commitBefore(log, after[1], last);
  const reader = start && start.counter > base.counter ? readAfter(log, start) : log.read(base);
  const payloads: OrderedPayload[] = [];
  const stopAt = performance.now() + maxReadMs;
  let bytes = 0;
  try {
    for await (const commits of reader.upTo(Math.min(upTo[1], last.counter))) {
      for (const commit of commits) {
        for (const payload of payloadsIn(commit, deployment, range)) {
          payloads.push(payload);
          bytes += Buffer.byteLength(JSON.stringify(payload));
          if (payloads.length >= maxEvents || bytes > limits.entryBytes / 2) {
            return { payloads, reached: payload.order, trimmed };
          }
        }
        // Time has run out. Report the position just before the next commit's first event.
        if (performance.now() > stopAt && commit.counter > after[1] && commit.counter < upTo[1]) {
          return {
            payloads,
            reached: [restoresBefore(deployment, commit.log), commit.counter + 1, -1],
            trimmed,
          };
        }
      }
    }
    return { payloads, reached: upTo, trimmed };
  } finally {
    reader.close();
  }
}

function* payloadsIn(
  { entries, log, counter, time }: Commit,
  deployment: Deployment,
  { tenant, feed, after, upTo }: FeedRange,
): Generator<OrderedPayload> {
  const { vocabulary } = feed === revocationFeed.name ? revocationFeed : permissionChanges;
  let index = 0;
  for (const entry of entries) {
    for (const { type, v, data } of entry.events) {
      const order = [restoresBefore(deployment, log), counter, index++] as const;
      if (entry.tenant !== tenant || entry.actor !== feed || type !== "Published") continue;
      if (!isLater(order, after) || isLater(order, upTo)) continue;
      const event = publishedEvent.parse(vocabulary.upcast(type, v, data));
      yield payloadOf(event, { tenant, key: entry.key ?? "", time }, order);
    }
  }
}

/**
 * Finds the last commit before `counter` by binary search. A reader needs a stream sequence, but only counters
 * are stored, because sequences change in a restore.
 */
async function commitBefore(log: PartitionLog, counter: number, last: Head): Promise<Head | undefined> {
  const chain = new Chain(log.deployment, log.partition.name, origin);
  let found: Head | undefined;
  for (let [low, high] = [1, last.seq], probe = low; low <= high; probe = Math.floor((low + high) / 2)) {
    const message = await log.js.next(log.location, probe);
    const commit = message && chain.verifyOne(message);
    if (commit === undefined || commit.counter >= counter) high = probe - 1;
    else [found, low] = [headOf(commit), commit.seq + 1];
    if (found?.counter === counter - 1) break;
  }
  return found;
}
