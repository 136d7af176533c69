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

export type Revocation = Readonly<Omit<z.output<typeof publishedRevocation>, "time">> &
  FeedMetadata & { readonly namespace: string };

export type PermissionChange = Readonly<z.output<typeof publishedChange>> & FeedMetadata;

export interface WatchOptions {
  /** An event's `cursor`, or its `sequence`: 0 is the beginning. Default: only what is published from now on. */
  readonly after?: number | string | undefined;
  /** Default: the client's. */
  readonly tenant?: string | undefined;
}

/** Each is a value, `*`, a prefix such as `doc:*`, or a list of these. A change must pass all that are given. */
export type PermissionFilter = {
  readonly [Field in "type" | "subject" | "resource" | "relation"]?: string | readonly string[] | undefined;
};

/** Checked when it is made, and read from the log each time that it is opened. */
export type Opener<Event> = (signal: AbortSignal) => AsyncGenerator<FeedBatch<Event>>;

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

export function revocationsIn(
  tailReaders: SharedTailReaders,
  namespace: string,
  options: WatchOptions,
): Opener<Revocation> {
  const key = parseOrThrow(actorKey, namespace, "namespace", "invalid_option");
  const from = parseOrThrow(watchOptions, options, "", "invalid_option");
  const source = { ...from, actor: revocationFeed, key, schema: publishedRevocation };
  return async function* (signal) {
    for await (const { events, cursor } of subscribe(tailReaders, source, signal)) {
      yield { events: events.map((event) => ({ namespace, ...event })), cursor };
    }
  };
}

export function changesIn(
  tailReaders: SharedTailReaders,
  options: WatchOptions & PermissionFilter,
): Opener<PermissionChange> {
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
