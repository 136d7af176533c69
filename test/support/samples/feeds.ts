import { firstValueFrom, type Observable, take, toArray } from "rxjs";
import { cleanUp } from "../nats/servers.js";

export const first = <T>(count: number, feed: Observable<T>) =>
  firstValueFrom(feed.pipe(take(count), toArray()));

export const sequences = (events: { sequence: number }[]) => events.map(({ sequence }) => sequence);

/** Subscribes until the test ends. */
export function collectEvents<T>(feed: Observable<T>) {
  const subscriber = { events: [] as T[], end: undefined as unknown };
  const end = (how: unknown = "complete") => Object.assign(subscriber, { end: how });
  const subscription = feed.subscribe({
    next: (event) => subscriber.events.push(event),
    error: end,
    complete: end,
  });
  cleanUp(() => subscription.unsubscribe());
  return subscriber;
}
