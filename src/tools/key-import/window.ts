import { Condition } from "../../engine/base/condition.js";
import { asError } from "../../engine/base/errors.js";
import { systemRuntime } from "../../engine/base/system-runtime.js";

/** Enough to fill commits, and few enough to leave a partition's queue to those who are logging in. */
const maxUnderWay = 1000;

/** Keeps a bounded number of commands under way, and starts no more once one has failed. */
export class Window {
  private underWay = 0;
  /** The first goes alone: if it is forbidden, the log gets one refusal rather than a thousand. */
  private width = 1;
  private failure: Error | undefined;
  private readonly settled = new Condition(systemRuntime);

  /** Resolves once `work` has been started. */
  async add(work: () => Promise<unknown>): Promise<void> {
    if (this.underWay >= this.width) await this.settled.until(() => this.underWay < this.width);
    if (this.failure) throw this.failure;
    this.underWay++;
    void work()
      .catch((error: unknown) => {
        this.failure ??= asError(error);
      })
      .then(() => {
        this.underWay--;
        this.width = maxUnderWay;
        this.settled.notifyAll();
      });
  }

  async drain(): Promise<void> {
    await this.settled.until(() => this.underWay === 0);
    if (this.failure) throw this.failure;
  }
}
