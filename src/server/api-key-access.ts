import { ApiKeyAuthenticator, defaultLeaseShare, verifyWithin } from "../adapters/api-key-authenticator.js";
import { UsageReporter } from "../client/api-keys/usage-reporter.js";
import { defaultTimeoutMs, KeyLimiter } from "../client/rate-limits/key-limiter.js";
import { ignore, LatchlogError } from "../engine/base/errors.js";
import type { CommandClient } from "../engine/client/command-client.js";
import { type Following, follow } from "../engine/follower/follow.js";
import type { Connection } from "../engine/protocol/connection.js";
import { defaultTenant } from "../engine/protocol/messages.js";
import { apiKeyIndex } from "../projections/api-keys/api-key-index.js";

type ApiKeyFollower = Following<ReturnType<typeof apiKeyIndex.reads>>;

/**
 * Verifies API keys for a host's own routes. One follower serves all tenants, so that requests cannot make the
 * host start more.
 */
export class ApiKeyAccess {
  readonly authenticator: ApiKeyAuthenticator;
  private readonly usage: UsageReporter;
  /** The follower starts on the first request that carries a key, because most hosts never receive one. */
  private keys: Promise<ApiKeyFollower> | undefined;
  private isClosed = false;

  constructor(
    private readonly connection: Connection,
    commands: CommandClient,
  ) {
    this.usage = new UsageReporter(commands, connection.js.runtime, () => connection.now());
    this.authenticator = new ApiKeyAuthenticator(
      async (secret) => verifyWithin(await this.follower(), secret, defaultTimeoutMs),
      new KeyLimiter(commands, { leaseShare: defaultLeaseShare }),
    );
  }

  follower(): Promise<ApiKeyFollower> {
    if (this.isClosed) throw new LatchlogError("unavailable", "this host is stopping");
    this.keys ??= follow(this.connection, apiKeyIndex, { allTenants: true }, defaultTenant, this.usage).catch(
      (cause: unknown) => {
        this.keys = undefined;
        // Report every cause as `unavailable`, because the client is not at fault. Reveal only the cause's code.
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
