interface Task {
  readonly at: number;
  readonly serial: number;
  run: (() => void) | undefined;
}

const isBefore = (a: Task, b: Task) => a.at < b.at || (a.at === b.at && a.serial < b.serial);

/** The true time at which every run starts. */
const startTime = Date.UTC(2030, 0, 1);

/** Virtual time. It runs one task at a time, in order, and jumps from each task's time to the next. */
export class Scheduler {
  /** Milliseconds since the run began. */
  now = 0;
  /** While this is set, time waits for real file I/O. The speed of the disk then has no effect on the run. */
  waitsForFiles = false;
  /** A binary heap, with the earliest task first. */
  private readonly tasks: Task[] = [];
  private serial = 0;

  /** The true time, in milliseconds since 1970. */
  get trueTime(): number {
    return startTime + this.now;
  }

  after(delayMs: number, run: () => void): { cancel(): void } {
    const { tasks } = this;
    const task: Task = { at: this.now + Math.max(0, delayMs), serial: this.serial++, run };
    let index = tasks.length;
    for (; index > 0 && isBefore(task, tasks[(index - 1) >> 1]); index = (index - 1) >> 1)
      tasks[index] = tasks[(index - 1) >> 1];
    tasks[index] = task;
    return {
      cancel() {
        task.run = undefined;
      },
    };
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.after(ms, resolve));
  }

  /** Runs tasks until `work` has settled. Each task's promise callbacks all run before the next task starts. */
  async runUntil<T>(work: Promise<T>): Promise<T> {
    let isSettled = false;
    const onSettled = () => {
      isSettled = true;
    };
    work.then(onSettled, onSettled);
    await Promise.resolve();
    for (;;) {
      // Node runs a `nextTick` callback that a promise callback has queued only after all other promise callbacks.
      await new Promise((resolve) => process.nextTick(resolve));
      while (this.waitsForFiles && isUsingFiles()) await new Promise((resolve) => setImmediate(resolve));
      if (isSettled) return work;
      const task = this.takeNext();
      this.now = task.at;
      task.run();
    }
  }

  private takeNext(): Task {
    const { tasks } = this;
    while (tasks.length > 0) {
      const [first] = tasks;
      const last = tasks.pop();
      let index = 0;
      for (let child = 1; child < tasks.length; index = child, child = 2 * child + 1) {
        if (child + 1 < tasks.length && isBefore(tasks[child + 1], tasks[child])) child++;
        if (isBefore(last, tasks[child])) break;
        tasks[index] = tasks[child];
      }
      if (tasks.length > 0) tasks[index] = last;
      if (first.run) return first;
    }
    throw new Error("deadlock: the work is unfinished, and nothing is scheduled");
  }
}

function isUsingFiles(): boolean {
  return process.getActiveResourcesInfo().some((name) => /^(FSReq|CloseReq|FileHandleCloseReq)/.test(name));
}
