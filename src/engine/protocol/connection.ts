import { ignore } from "../base/errors.js";
import type { TimerHandle } from "../base/runtime.js";
import { type Deployment, readDeployment } from "../log/deployment.js";
import { measureClockOffset } from "../nats/clock-offset.js";
import type { JetStream } from "../nats/jetstream.js";

const compareEveryMs = 10_000;
/** A smaller difference between two clocks is treated as measurement noise. */
const noticeableMs = 250;

/** One caller's connection to one deployment. It also tracks how far NATS's clock is from this machine's. */
export class Connection {
  /** How far NATS's clock was ahead of the wall clock at the last comparison. */
  private offsetMs = 0;
  /**
   * How far the wall clock was ahead of the steady clock at the last comparison. Setting the wall clock changes it.
   */
  private wallAheadMs = 0;
  private hasCompared = false;
  private lastComparedAt = Number.NEGATIVE_INFINITY;
  private timer: TimerHandle | undefined;
  private readonly compareInBackground = (): void => void this.compareClocks().catch(ignore);

  private constructor(
    readonly js: JetStream,
    readonly caller: string,
    readonly deployment: Deployment,
  ) {}

  static async open(js: JetStream, caller: string): Promise<Connection> {
    const connection = new Connection(js, caller, await readDeployment(js));
    await connection.compareClocks();
    // Start the timer last, because nobody closes a connection that failed to open.
    connection.timer = js.runtime.setInterval(connection.compareInBackground, compareEveryMs, {
      background: true,
    });
    js.onReconnect.add(connection.compareInBackground);
    return connection;
  }

  /**
   * Estimates the time on NATS's clock. Deadlines and expiry checks use this time, so that they are right even if
   * this machine's clock is wrong.
   *
   * If the wall clock has been set since the last comparison, the estimate uses the steady clock until a new
   * comparison has finished.
   */
  now(): number {
    const { runtime } = this.js;
    const wall = runtime.wallNow();
    const steady = runtime.steadyNow(wall);
    const expectedWall = steady + this.wallAheadMs;
    if (Math.abs(wall - expectedWall) <= noticeableMs) return wall + this.offsetMs;
    if (steady - this.lastComparedAt > noticeableMs) this.compareInBackground();
    return Math.round(expectedWall) + this.offsetMs;
  }

  async close(): Promise<void> {
    this.timer?.cancel();
    this.js.onReconnect.delete(this.compareInBackground);
    await this.js.nats.close();
  }

  private async compareClocks(): Promise<void> {
    this.lastComparedAt = this.js.runtime.steadyNow();
    const { offsetMs, roundTripMs, wallAheadMs } = await measureClockOffset(this.js);
    const fits = (estimateMs: number): boolean =>
      Math.abs(offsetMs - estimateMs) <= noticeableMs + roundTripMs;
    // A slow answer says little about the time, so it replaces the earlier estimate only if it contradicts it.
    const earlierMs = Math.round(this.offsetMs + this.wallAheadMs - wallAheadMs);
    if (this.hasCompared && roundTripMs > noticeableMs && fits(earlierMs)) this.offsetMs = earlierMs;
    else this.offsetMs = fits(0) ? 0 : offsetMs;
    this.hasCompared = true;
    this.wallAheadMs = wallAheadMs;
  }
}
