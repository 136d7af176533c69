import { connect, type Lane, type Latch, refreshToken } from "../../dist/index.js";
import { forEachIndex } from "../harness/measure.js";
import type { Stored } from "../systems/system.js";
import { LogInspector } from "./log-inspector.js";
import { loadingInFlight } from "./tokens.js";

const clientId = "app";

/** Refresh-token families, as an authorisation server uses them. Each must have one rotation in flight at most. */
export class Families {
  readonly group = refreshToken.group.name;

  private constructor(
    private readonly latch: Latch,
    readonly inspector: LogInspector,
    private readonly families: { familyId: string; refreshToken: string }[],
  ) {}

  static async issue(url: string, count: number): Promise<Families> {
    const latch = await connect({ servers: url });
    const families = new Array(count);
    await forEachIndex(count, loadingInFlight, async (index) => {
      families[index] = await latch.oauth.refreshTokens.issue({
        userId: `user-${index}`,
        clientId,
        scopes: ["openid"],
      });
    });
    return new Families(latch, await LogInspector.connect(url), families);
  }

  async rotate(index: number, lane: Lane): Promise<void> {
    const family = this.familyAt(index);
    family.refreshToken = (
      await this.latch.oauth.refreshTokens.rotate(family.refreshToken, { clientId }, { lane })
    ).refreshToken;
  }

  /** The counters come from the host's state, and the audit records from the log. */
  async stored(): Promise<Stored> {
    let counters = 0;
    await forEachIndex(this.families.length, loadingInFlight, async (index) => {
      const { rotations } = await this.latch
        .actor(refreshToken, this.familyAt(index).familyId)
        .get({}, { lane: "direct" });
      counters += rotations;
    });
    return { counters, auditRecords: await this.inspector.countEvents(this.group, "Rotated") };
  }

  close(): Promise<unknown> {
    return Promise.all([this.latch.close(), this.inspector.nats.close()]);
  }

  private familyAt(index: number): { familyId: string; refreshToken: string } {
    const family = this.families[index];
    if (family === undefined) throw new Error(`There is no family ${index}.`);
    return family;
  }
}
