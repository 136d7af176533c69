import { Observable } from "rxjs";
import type { z } from "zod";
import { permissionChanges } from "../../actors/feeds/permission-changes.js";
import { builtInNamespace, revocationFeed } from "../../actors/feeds/revocation-feed.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import type { SharedTailReaders } from "./shared-tail-readers.js";
import {
  type FeedOpener,
  type PermissionChange,
  type PermissionFilter,
  permissionChangeOpener,
  type Revocation,
  revocationOpener,
  type WatchOptions,
} from "./sources.js";

export type { PermissionChange, PermissionFilter, Revocation, WatchOptions };

/**
 * A feed's events, in order and without gaps or duplicates. It resumes after a lost connection, and ends when
 * the client is closed.
 *
 * `subscribe` delivers events as fast as they can be read. `for await` applies backpressure, and reads only
 * as fast as your loop runs.
 */
export type Feed<Event> = Observable<Event> & AsyncIterable<Event>;

type Published = Promise<Positioned<{ readonly sequence: number }>>;

/** Feeds of revocations, one for each tenant and namespace. */
export class Revocations {
  readonly #commands: CommandClient;
  readonly #tailReaders: SharedTailReaders;
  readonly #tenant: string;

  constructor(commands: CommandClient, tailReaders: SharedTailReaders, tenant: string) {
    [this.#commands, this.#tailReaders, this.#tenant] = [commands, tailReaders, tenant];
  }

  /** Appends a revocation to a namespace's feed, and returns its sequence number. */
  publish(
    namespace: string,
    revocation: z.input<typeof revocationFeed.commands.publish.input>,
    options?: CallOptions,
  ): Published {
    return callsTo(this.#commands, revocationFeed, namespace).publish(revocation, options);
  }

  /**
   * Watches a namespace's feed. By default it watches Latchlog's own revocations: of API keys, sessions and
   * refresh token families, and frozen subjects.
   */
  watch({
    namespace = builtInNamespace,
    ...from
  }: WatchOptions & { namespace?: string } = {}): Feed<Revocation> {
    return feedOf(
      revocationOpener(this.#tailReaders, namespace, { ...from, tenant: from.tenant ?? this.#tenant }),
    );
  }
}

/** Feeds of permission changes, one for each tenant. */
export class PermissionChanges {
  readonly #commands: CommandClient;
  readonly #tailReaders: SharedTailReaders;
  readonly #tenant: string;

  constructor(commands: CommandClient, tailReaders: SharedTailReaders, tenant: string) {
    [this.#commands, this.#tailReaders, this.#tenant] = [commands, tailReaders, tenant];
  }

  /** Appends a change to the tenant's feed, and returns its sequence number. */
  publish(
    change: z.input<typeof permissionChanges.commands.publish.input>,
    options?: CallOptions,
  ): Published {
    return callsTo(this.#commands, permissionChanges, undefined).publish(change, options);
  }

  /** Watches the changes that match the filter. */
  watch(options: WatchOptions & PermissionFilter = {}): Feed<PermissionChange> {
    return feedOf(
      permissionChangeOpener(this.#tailReaders, { ...options, tenant: options.tenant ?? this.#tenant }),
    );
  }
}

function feedOf<Event>(open: FeedOpener<Event>): Feed<Event> {
  async function* eventsUntil(signal: AbortSignal): AsyncGenerator<Event> {
    for await (const { events } of open(signal)) yield* events;
  }
  const observable = new Observable<Event>((subscriber) => {
    const ended = new AbortController();
    const forward = async (): Promise<void> => {
      for await (const event of eventsUntil(ended.signal)) subscriber.next(event);
    };
    forward().then(
      () => subscriber.complete(),
      (error: unknown) => subscriber.error(error),
    );
    return () => ended.abort();
  });
  return Object.assign(observable, {
    [Symbol.asyncIterator]: () => eventsUntil(new AbortController().signal),
  });
}
