import { type KeyUse, keyUsage, usageBatches } from "../../actors/api-keys/key-usage.js";
import { authLimits } from "../../actors/shared/limits.js";
import { hasCode, LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import type { Runtime, TimerHandle } from "../../engine/base/runtime.js";
import { callsTo } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { KeyTable } from "../../projections/api-keys/key-table.js";
import { UsageBuffer } from "../../projections/api-keys/usage-buffer.js";

const reportEveryMs = 5 * 60_000;
/** The timeout of a tenant's first command in a report. `close()` waits only this long if no host answers. */
const probeTimeoutMs = 2000;
/** How long to pause reporting after a `forbidden` refusal, because each refusal adds an entry to the log. */
const forbiddenRetryMs = 60 * 60_000;

/**
 * Periodically reports the last use of each API key that one follower has verified. Reporting is best-effort,
 * and never throws.
 */
export class UsageReporter {
  private readonly uses = new UsageBuffer();
  /** The uses taken from the buffer that no host has acknowledged yet, by tenant. */
  private unsent = new Map<string, KeyUse[]>();
  private readonly forbiddenUntil = new Map<string, number>();
  private reported = Promise.resolve();
  private giveUpAt = Number.POSITIVE_INFINITY;
  private readonly timers: TimerHandle[] = [];

  constructor(
    private readonly commands: CommandClient,
    private readonly runtime: Runtime,
    private readonly now: () => number,
  ) {}

  /** Attaches the usage buffer to a follower's model, if that model verifies API keys. */
  onModel(model: unknown): void {
    if (!isRecord(model) || !(model.keys instanceof KeyTable)) return;
    model.keys.uses = this.uses;
    if (this.timers.length > 0) return;
    const tick = (): void => this.uses.tick(this.now());
    tick();
    this.timers.push(
      this.runtime.setInterval(tick, 1000, { background: true }),
      this.runtime.setInterval(() => this.report(), reportEveryMs, { background: true }),
    );
  }

  close(): Promise<void> {
    for (const timer of this.timers) timer.cancel();
    this.giveUpAt = this.runtime.monotonicNow() + authLimits.usageOnCloseMs;
    return this.report();
  }

  private report(): Promise<void> {
    this.reported = this.reported.then(async () => {
      // Count the chunks in advance. Otherwise keys in constant use would keep this loop running for ever.
      let chunksLeft = Math.ceil(this.uses.size / authLimits.usesPerRound);
      while ((await this.sendUnsent()) && chunksLeft-- > 0)
        this.unsent = this.uses.take(authLimits.usesPerRound);
    });
    return this.reported;
  }

  /** Resolves to whether nothing is left to send. */
  private async sendUnsent(): Promise<boolean> {
    await Promise.all(
      Array.from(this.unsent, async ([tenant, uses]) => {
        try {
          if (this.runtime.monotonicNow() >= (this.forbiddenUntil.get(tenant) ?? 0))
            await this.send(tenant, uses);
        } catch (error) {
          // Keep these uses for the next report. Repeating one is harmless, because last-use times only
          // increase.
          if (!hasCode(error, "forbidden")) return;
          this.forbiddenUntil.set(tenant, this.runtime.monotonicNow() + forbiddenRetryMs);
        }
        this.unsent.delete(tenant);
      }),
    );
    return this.unsent.size === 0;
  }

  private async send(tenant: string, uses: readonly KeyUse[]): Promise<void> {
    const [first, ...rest] = usageBatches(uses).map(({ key, data }) => async (maxMs: number) => {
      const timeoutMs = Math.floor(Math.min(maxMs, this.giveUpAt - this.runtime.monotonicNow()));
      if (timeoutMs < 1) throw new LatchlogError("timeout", "there is no time left to report usage");
      await callsTo(this.commands, keyUsage, key).record(data, { tenant, lane: "direct", timeoutMs });
    });
    // Send one command first, to check that a host is running and will accept the rest.
    await first?.(probeTimeoutMs);
    await Promise.all(rest.map((record) => record(authLimits.usageOnCloseMs)));
  }
}
