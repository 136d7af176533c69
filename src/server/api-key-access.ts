import { KeyGate, usualLeaseShare } from "../adapters/api-key-authenticator.js";
import type { Commands } from "../engine/client/command-client.js";
import { type Following, follow } from "../engine/follower/follow.js";
import { KeyLimiter } from "../client/rate-limits/key-limiter.js";
import type { Session } from "../engine/protocol/connection.js";
import { UsageReporter } from "../client/api-keys/usage-reporter.js";
import { ignore } from "../engine/base/waiting.js";
import { LatchlogError } from "../engine/base/errors.js";
import { apiKeyIndex } from "../projections/api-keys/api-key-index.js";
import { defaultTenant } from "../engine/protocol/messages.js";

type Keys = Following<ReturnType<typeof apiKeyIndex.reads>>;

/** The API keys that a host's own routes check. One follower serves all tenants, so no request can add another. */
export class HostKeys {
  readonly gate: KeyGate;
  private readonly usage: UsageReporter;
  /** Loaded for the first request that brings a key: most hosts never see one. */
  private keys: Promise<Keys> | undefined;
  private isClosed = false;

  constructor(
    private readonly session: Session,
    commands: Commands,
  ) {
    this.usage = new UsageReporter(commands, () => session.now());
    this.gate = new KeyGate(
      { verifyFresh: async (secret) => (await this.followed()).verifyFresh(secret) },
      new KeyLimiter(commands, { leaseShare: usualLeaseShare }),
    );
  }

  followed(): Promise<Keys> {
    if (this.isClosed) throw new LatchlogError("unavailable", "this host is stopping");
    this.keys ??= follow(this.session, apiKeyIndex, { allTenants: true }, defaultTenant, this.usage).catch(
      (cause: unknown) => {
        this.keys = undefined;
        // Whatever the cause, it is not the visitor's fault, and its code is all that they may see of it.
        const code = cause instanceof LatchlogError ? cause.code : "internal";
        throw new LatchlogError("unavailable", `this host cannot load the API keys (${code})`, { cause });
      },
    );
    return this.keys;
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await (await this.keys?.catch(ignore))?.close();
    await this.usage.close();
  }
}
