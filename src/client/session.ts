import { type Deployment, readDeployment } from "../log/deployment.js";
import type { JetStream } from "../log/jetstream.js";
import { ignore } from "../log/waiting.js";
import { measureOffset } from "../wire/clock.js";

const compareEveryMs = 60_000;
/** Less than this is noise in the measurement. */
const noticeableMs = 250;

/** One caller's connection to one deployment. */
export class Session {
  private offsetMs = 0;
  private readonly timer: NodeJS.Timeout;

  private constructor(
    readonly js: JetStream,
    readonly caller: string,
    readonly deployment: Deployment,
  ) {
    this.timer = setInterval(() => this.compareClocks().catch(ignore), compareEveryMs).unref();
  }

  static async open(js: JetStream, caller: string): Promise<Session> {
    const session = new Session(js, caller, await readDeployment(js));
    await session.compareClocks();
    return session;
  }

  /** The time by NATS's clock, so that a wrong clock here neither misses deadlines nor prolongs a key. */
  now(): number {
    return Date.now() + this.offsetMs;
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    await this.js.nats.close();
  }

  private async compareClocks(): Promise<void> {
    const { offsetMs, roundTripMs } = await measureOffset(this.js);
    this.offsetMs = Math.abs(offsetMs) > noticeableMs + roundTripMs ? offsetMs : 0;
  }
}
