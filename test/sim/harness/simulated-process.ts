import type { Runtime, TimerHandle } from "../../../src/engine/base/runtime.js";
import type { SeededRandom } from "../../faults/harness/seeded-random.js";
import type { Scheduler } from "./scheduler.js";

/** A process on a machine of its own, with that machine's clocks. It is the `Runtime` of one host or client. */
export class SimulatedProcess implements Runtime {
  isDead = false;
  /** How far the wall clock is ahead of the true time, not counting drift. */
  wallAheadMs = 0;
  /** While the process is paused, the callbacks that it will run when it resumes. */
  private backlog: (() => void)[] | undefined;
  private suspendedMs = 0;
  private suspendedAt: number | undefined;
  private readonly startedAt: number;

  constructor(
    readonly name: string,
    private readonly scheduler: Scheduler,
    private readonly choices: SeededRandom,
    /** How much faster than true time the clocks run. 0.0001 is 100 parts per million. */
    private readonly drift = 0,
  ) {
    this.startedAt = scheduler.now;
  }

  get isPaused(): boolean {
    return this.backlog !== undefined;
  }

  /** Runs a callback in this process: now, or when the process resumes, or never if it is dead. */
  execute(callback: () => void): void {
    if (this.isDead) return;
    if (this.backlog) this.backlog.push(callback);
    else callback();
  }

  /** Stops the process, as SIGSTOP does. With `suspend`, the machine sleeps, and so its monotonic clock stops too. */
  async pause(ms: number, { suspend = false } = {}): Promise<void> {
    this.backlog = [];
    if (suspend) this.suspendedAt = this.steadyNow();
    await this.scheduler.sleep(ms);
    this.suspendedMs = this.steadyNow() - this.monotonicNow();
    this.suspendedAt = undefined;
    // The process stays paused until its backlog is empty, so that new messages do not overtake old ones.
    while (this.backlog.length > 0 && !this.isDead) {
      this.backlog.shift()();
      await this.scheduler.sleep(0);
    }
    this.backlog = undefined;
  }

  wallNow(): number {
    const driftMs = (this.scheduler.now - this.startedAt) * this.drift;
    return Math.floor(this.scheduler.trueTime + driftMs + this.wallAheadMs);
  }

  monotonicNow(): number {
    return (this.suspendedAt ?? this.steadyNow()) - this.suspendedMs;
  }

  steadyNow(): number {
    return 100 + (this.scheduler.now - this.startedAt) * (1 + this.drift);
  }

  setTimeout(callback: () => void, delayMs: number): TimerHandle {
    const dueAt = this.monotonicNow() + Math.max(1, delayMs || 0);
    let isCancelled = false;
    let task: TimerHandle;
    // Like a real timer, this one counts monotonic time, and fires up to a millisecond late.
    const wait = () => {
      task = this.scheduler.after(dueAt - this.monotonicNow() + this.choices.below(1), () =>
        this.execute(fire),
      );
    };
    const fire = () => isCancelled || (this.monotonicNow() < dueAt ? wait() : callback());
    wait();
    return {
      cancel() {
        isCancelled = true;
        task.cancel();
      },
    };
  }

  setInterval(callback: () => void, everyMs: number): TimerHandle {
    const tick = () => {
      timer = this.setTimeout(tick, everyMs);
      callback();
    };
    let timer = this.setTimeout(tick, everyMs);
    return { cancel: () => timer.cancel() };
  }

  sleep(ms: number, signal?: AbortSignal): Promise<void> {
    if (signal?.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = () => {
        timer.cancel();
        signal?.removeEventListener("abort", wake);
        resolve();
      };
      const timer = this.setTimeout(wake, ms);
      signal?.addEventListener("abort", wake);
    });
  }

  nextTurn(): Promise<void> {
    return new Promise((resolve) =>
      this.scheduler.after(this.choices.below(0.1), () => this.execute(resolve)),
    );
  }

  random(): number {
    return this.choices.below(1);
  }

  randomBytes(length: number): Buffer {
    return this.choices.bytes(length);
  }

  randomUuid(): string {
    return this.choices.uuid();
  }
}
