import { connect, type Lane, type Latch } from "../../dist/index.js";
import { forEachIndex } from "../harness/measure.js";
import { nextVerifier, type Stored } from "../systems/system.js";
import { token } from "./actors.js";
import { LogInspector } from "./log-inspector.js";

/** Enough concurrent commands to fill each commit while a section loads its data. */
export const loadingInFlight = 2000;

/** The benchmark's tokens, through the client's typed calls. */
export class Tokens {
  readonly group = token.group.name;

  private constructor(
    readonly latch: Latch,
    readonly inspector: LogInspector,
    readonly count: number,
  ) {}

  static async issue(url: string, count: number): Promise<Tokens> {
    const latch = await connect({ servers: url });
    await forEachIndex(count, loadingInFlight, (index) =>
      latch.actor(token, `token-${index}`).issue({ verifier: nextVerifier() }),
    );
    return new Tokens(latch, await LogInspector.connect(url), count);
  }

  rotate(index: number, lane: Lane): Promise<unknown> {
    return this.latch.actor(token, `token-${index}`).rotate({ verifier: nextVerifier() }, { lane });
  }

  /** The counters come from the host's state, and the audit records from the log. */
  async stored(): Promise<Stored> {
    let counters = 0;
    await forEachIndex(this.count, loadingInFlight, async (index) => {
      const { counter } = await this.latch.actor(token, `token-${index}`).get({}, { lane: "direct" });
      counters += counter;
    });
    return { counters, auditRecords: await this.inspector.countEvents(token.group.name, "Rotated") };
  }

  close(): Promise<unknown> {
    return Promise.all([this.latch.close(), this.inspector.nats.close()]);
  }
}
