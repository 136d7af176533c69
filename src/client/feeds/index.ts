import { Observable } from "rxjs";
import type { z } from "zod";
import { permissionChanges } from "../../actors/feeds/permission-changes.js";
import { ownNamespace, revocationFeed } from "../../actors/feeds/revocation-feed.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import type { SharedTailReaders } from "./shared-tail-readers.js";
import {
  changesIn,
  type Opener,
  type PermissionChange,
  type PermissionFilter,
  type Revocation,
  revocationsIn,
  type WatchOptions,
} from "./sources.js";

export type { PermissionChange, PermissionFilter, Revocation, WatchOptions };

/**
 * A feed's events in order, with no gap or repeat. It waits out a lost connection, and ends when the client
 * is closed. A subscriber is given events as fast as they are read; `for await` reads only as fast as it asks.
 */
export type Feed<Event> = Observable<Event> & AsyncIterable<Event>;

type Published = Promise<Positioned<{ readonly sequence: number }>>;

export class Revocations {
  readonly #commands: CommandClient;
  readonly #tailReaders: SharedTailReaders;
  readonly #tenant: string;

  constructor(commands: CommandClient, tailReaders: SharedTailReaders, tenant: string) {
    [this.#commands, this.#tailReaders, this.#tenant] = [commands, tailReaders, tenant];
  }

  publish(
    namespace: string,
    revocation: z.input<typeof revocationFeed.commands.publish.input>,
    options?: CallOptions,
  ): Published {
    return callsTo(this.#commands, revocationFeed, namespace).publish(revocation, options);
  }

  /** With no namespace, Latchlog's own revocations: keys, sessions, refresh families and frozen subjects. */
  watch({ namespace = ownNamespace, ...from }: WatchOptions & { namespace?: string } = {}): Feed<Revocation> {
    return feedOf(
      revocationsIn(this.#tailReaders, namespace, { ...from, tenant: from.tenant ?? this.#tenant }),
    );
  }
}

export class PermissionChanges {
  readonly #commands: CommandClient;
  readonly #tailReaders: SharedTailReaders;
  readonly #tenant: string;

  constructor(commands: CommandClient, tailReaders: SharedTailReaders, tenant: string) {
    [this.#commands, this.#tailReaders, this.#tenant] = [commands, tailReaders, tenant];
  }

  publish(
    change: z.input<typeof permissionChanges.commands.publish.input>,
    options?: CallOptions,
  ): Published {
    return callsTo(this.#commands, permissionChanges, undefined).publish(change, options);
  }

  watch(options: WatchOptions & PermissionFilter = {}): Feed<PermissionChange> {
    return feedOf(changesIn(this.#tailReaders, { ...options, tenant: options.tenant ?? this.#tenant }));
  }
}

function feedOf<Event>(open: Opener<Event>): Feed<Event> {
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
