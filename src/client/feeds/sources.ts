import { z } from "zod";
import { matchesAny, patterns } from "../../actors/feeds/feed-fields.js";
import { permissionChanges } from "../../actors/feeds/permission-changes.js";
import { revocationFeed } from "../../actors/feeds/revocation-feed.js";
import { actorKey } from "../../actors/shared/fields.js";
import { limits } from "../../engine/base/limits.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import { publishedChange, publishedRevocation } from "../../events/feeds/feeds.js";
import type { SharedTailReaders } from "./shared-tail-readers.js";
import { type FeedBatch, type FeedMetadata, subscribe } from "./subscription.js";

/** One event of a revocation feed. */
export type Revocation = Readonly<Omit<z.output<typeof publishedRevocation>, "time">> &
  FeedMetadata & { readonly namespace: string };

/** One event of the feed of permission changes. */
export type PermissionChange = Readonly<z.output<typeof publishedChange>> & FeedMetadata;

export interface WatchOptions {
  /**
   * Where to resume: after the event with this `cursor` or `sequence`. Pass 0 to read from the beginning.
   * Default: only the events published from now on.
   */
  readonly after?: number | string | undefined;
  /** Default: the client's tenant. */
  readonly tenant?: string | undefined;
}

/**
 * Selects permission changes. Each field is a value, `*`, a prefix such as `doc:*`, or a list of these. A
 * change must match every field that you give.
 */
export type PermissionFilter = {
  readonly [Field in "type" | "subject" | "resource" | "relation"]?: string | readonly string[] | undefined;
};

/** Starts a new subscription each time it is called. Its options were validated when it was created. */
export type FeedOpener<Event> = (signal: AbortSignal) => AsyncGenerator<FeedBatch<Event>>;

const watchOptions = z.strictObject({
  after: z.unknown().optional(),
  tenant: z.string().min(1).max(limits.tenantChars),
});

const listOf = <List extends z.ZodType>(list: List): z.ZodOptional<z.ZodType<z.output<List>>> =>
  z.preprocess((value) => (typeof value === "string" ? [value] : value), list).optional();

const filteredWatchOptions = watchOptions.extend({
  type: listOf(z.array(z.enum([...publishedChange.shape.type.options, "*"])).min(1)),
  subject: listOf(patterns),
  resource: listOf(patterns),
  relation: listOf(patterns),
});

export function revocationOpener(
  tailReaders: SharedTailReaders,
  namespace: string,
  options: WatchOptions,
): FeedOpener<Revocation> {
  const key = parseOrThrow(actorKey, namespace, "namespace", "invalid_option");
  const from = parseOrThrow(watchOptions, options, "", "invalid_option");
  const source = { ...from, actor: revocationFeed, key, schema: publishedRevocation };
  return async function* (signal) {
    for await (const { events, cursor } of subscribe(tailReaders, source, signal)) {
      yield { events: events.map((event) => ({ namespace, ...event })), cursor };
    }
  };
}

export function permissionChangeOpener(
  tailReaders: SharedTailReaders,
  options: WatchOptions & PermissionFilter,
): FeedOpener<PermissionChange> {
  const { tenant, after, ...filter } = parseOrThrow(filteredWatchOptions, options, "", "invalid_option");
  const source = { tenant, after, actor: permissionChanges, key: "", schema: publishedChange };
  const fields = ["type", "subject", "resource", "relation"] as const;
  const matches = (change: PermissionChange): boolean =>
    fields.every((field) => matchesAny(filter[field] ?? ["*"], change[field]));
  return async function* (signal) {
    for await (const { events, cursor } of subscribe(tailReaders, source, signal)) {
      yield { events: events.filter(matches), cursor };
    }
  };
}
