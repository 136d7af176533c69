/** A timer that has been started. */
export interface TimerHandle {
  cancel(): void;
}

export interface TimerOptions {
  /** Lets the process exit while the timer is pending. */
  readonly background?: boolean;
}

/**
 * The engine's only source of time and randomness. Production code passes in `systemRuntime`. A test can pass
 * in virtual time and a seeded generator, so that a run repeats exactly. Keys and secrets do not come from here.
 */
export interface Runtime {
  /** The wall clock, in milliseconds since 1970. It can be set forwards or backwards. */
  wallNow(): number;
  /** Milliseconds on a clock that cannot be set. It stops while the machine is suspended. */
  monotonicNow(): number;
  /**
   * Like `monotonicNow`, but it also counts the time for which the machine was suspended. A caller that has just
   * read the wall clock passes that reading, to save a second one.
   */
  steadyNow(wallNow?: number): number;
  setTimeout(callback: () => void, delayMs: number, options?: TimerOptions): TimerHandle;
  setInterval(callback: () => void, everyMs: number, options?: TimerOptions): TimerHandle;
  /** Resolves after `ms`, or as soon as `signal` aborts. It never rejects. */
  sleep(ms: number, signal?: AbortSignal): Promise<void>;
  /** Resolves once the event loop has handled the I/O that is waiting. */
  nextTurn(): Promise<void>;
  /** A number from 0 up to, but not including, 1. */
  random(): number;
  randomBytes(length: number): Buffer;
  randomUuid(): string;
}

/**
 * Returns a function that gives the milliseconds since this call, for a time limit that must never be overrun.
 * It reports the longer of the wall clock's time and the steady clock's, because pausing a virtual machine stops
 * the steady clock.
 */
export function stopwatch(runtime: Runtime): () => number {
  const wall = runtime.wallNow();
  const steady = runtime.steadyNow(wall);
  return () => Math.max(runtime.wallNow() - wall, runtime.steadyNow() - steady);
}
