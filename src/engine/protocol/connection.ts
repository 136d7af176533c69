import { ignore } from "../base/errors.js";
import type { TimerHandle } from "../base/runtime.js";
import { type Deployment, readDeployment } from "../log/deployment.js";
import { measureOffset } from "../nats/clock-offset.js";
import type { JetStream } from "../nats/jetstream.js";

const compareEveryMs = 10_000;
/** Less than this is noise in the measurement. */
const noticeableMs = 250;

/** One caller's connection to one deployment. */
export class Connection {
  /** How far NATS's clock was ahead of the wall clock at the last comparison. */
  private offsetMs = 0;
  /** How far the wall clock was ahead of the steady clock then. This changes only when the wall clock is set. */
  private wallAheadMs = 0;
  private lastComparedAt = Number.NEGATIVE_INFINITY;
  private readonly timer: TimerHandle;
  private readonly compareInBackground = (): void => void this.compareClocks().catch(ignore);

  private constructor(
    readonly js: JetStream,
    readonly caller: string,
    readonly deployment: Deployment,
  ) {
    this.timer = js.runtime.setInterval(this.compareInBackground, compareEveryMs, { background: true });
    js.onReconnect.add(this.compareInBackground);
  }

  static async open(js: JetStream, caller: string): Promise<Connection> {
    const connection = new Connection(js, caller, await readDeployment(js));
    await connection.compareClocks();
    return connection;
  }

  /**
   * The time by NATS's clock, so that a wrong clock here neither misses deadlines nor prolongs a key. Once the
   * wall clock has been set, the time is counted on the steady clock until NATS has been asked again.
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
    this.timer.cancel();
    this.js.onReconnect.delete(this.compareInBackground);
    await this.js.nats.close();
  }

  private async compareClocks(): Promise<void> {
    this.lastComparedAt = this.js.runtime.steadyNow();
    const { offsetMs, roundTripMs, wallAheadMs } = await measureOffset(this.js);
    this.offsetMs = Math.abs(offsetMs) > noticeableMs + roundTripMs ? offsetMs : 0;
    this.wallAheadMs = wallAheadMs;
  }
}
