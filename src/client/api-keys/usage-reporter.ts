import { type KeyUse, keyUsage, usageBatches } from "../../actors/api-keys/key-usage.js";
import { authLimits } from "../../actors/shared/limits.js";
import { hasCode, LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { callsTo } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { KeyTable } from "../../projections/api-keys/key-table.js";
import { UsageBuffer } from "../../projections/api-keys/usage-buffer.js";

const reportEveryMs = 5 * 60_000;
/** All that `close()` waits if no host answers. */
const probeTimeoutMs = 2000;
/** A refusal is an entry in the log, so a caller without the grant asks only this often. */
const forbiddenRetryMs = 60 * 60_000;

/** Reports when the keys that one follower verified were last used. It never throws: usage is a convenience. */
export class UsageReporter {
  private readonly uses = new UsageBuffer();
  /** One round's uses, by tenant, until a host has them. */
  private unsent = new Map<string, KeyUse[]>();
  private readonly forbiddenUntil = new Map<string, number>();
  private reported = Promise.resolve();
  private giveUpAt = Number.POSITIVE_INFINITY;
  private readonly timers: NodeJS.Timeout[] = [];

  constructor(
    private readonly commands: CommandClient,
    private readonly now: () => number,
  ) {}

  /** Has a model note its uses here, if it is one that verifies keys. */
  onModel(model: unknown): void {
    if (!isRecord(model) || !(model.keys instanceof KeyTable)) return;
    model.keys.uses = this.uses;
    if (this.timers.length > 0) return;
    const tick = (): void => this.uses.tick(this.now());
    tick();
    this.timers.push(
      setInterval(tick, 1000).unref(),
      setInterval(() => this.report(), reportEveryMs).unref(),
    );
  }

  close(): Promise<void> {
    for (const timer of this.timers) clearInterval(timer);
    this.giveUpAt = performance.now() + authLimits.usageOnCloseMs;
    return this.report();
  }

  private report(): Promise<void> {
    this.reported = this.reported.then(async () => {
      // Counted beforehand, or keys in constant use would keep it going.
      let chunksLeft = Math.ceil(this.uses.size / authLimits.usesPerRound);
      while ((await this.sendUnsent()) && chunksLeft-- > 0)
        this.unsent = this.uses.take(authLimits.usesPerRound);
    });
    return this.reported;
  }

  private async sendUnsent(): Promise<boolean> {
    await Promise.all(
      Array.from(this.unsent, async ([tenant, uses]) => {
        try {
          if (performance.now() >= (this.forbiddenUntil.get(tenant) ?? 0)) await this.send(tenant, uses);
        } catch (error) {
          // Times only move forward, so it does no harm to send them all again with the next report.
          if (!hasCode(error, "forbidden")) return;
          this.forbiddenUntil.set(tenant, performance.now() + forbiddenRetryMs);
        }
        this.unsent.delete(tenant);
      }),
    );
    return this.unsent.size === 0;
  }

  private async send(tenant: string, uses: readonly KeyUse[]): Promise<void> {
    const [first, ...rest] = usageBatches(uses).map(({ key, data }) => async (maxMs: number) => {
      const timeoutMs = Math.floor(Math.min(maxMs, this.giveUpAt - performance.now()));
      if (timeoutMs < 1) throw new LatchlogError("timeout", "there is no time left to report usage");
      await callsTo(this.commands, keyUsage, key).record(data, { tenant, lane: "direct", timeoutMs });
    });
    // One goes ahead, to find out whether a host is there and would take the others.
    await first?.(probeTimeoutMs);
    await Promise.all(rest.map((record) => record(authLimits.usageOnCloseMs)));
  }
}
