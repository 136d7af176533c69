import { connect, dpopJti, type Latch, tokenBucket } from "../../dist/index.js";
import { nextSignIn, redirectUri, scopes, stepsPerSignIn } from "../systems/sign-in.js";
import type { Stored } from "../systems/system.js";
import { LogInspector } from "./log-inspector.js";

/** Whole sign-ins, through the client's typed calls. */
export class SignIns {
  readonly group = undefined;

  private constructor(
    private readonly latch: Latch,
    readonly inspector: LogInspector,
  ) {}

  static async open(url: string): Promise<SignIns> {
    return new SignIns(await connect({ servers: url, lane: "direct" }), await LogInspector.connect(url));
  }

  async change(): Promise<void> {
    const { latch } = this;
    const { userId, clientId, codeVerifier, codeChallenge, jti } = nextSignIn();
    await latch.actor(tokenBucket, userId).take({});
    await latch.sessions.create({ userId });
    const { code } = await latch.oauth.codes.issue({ userId, clientId, scopes, redirectUri, codeChallenge });
    const { refreshToken = "" } = await latch.oauth.codes.redeem(code, {
      clientId,
      redirectUri,
      codeVerifier,
    });
    await latch.actor(dpopJti).record({ clientId, jti, ttlSeconds: 60 });
    await latch.oauth.refreshTokens.rotate(refreshToken, { clientId });
  }

  async stored(): Promise<Stored> {
    return {
      counters: await this.inspector.countEvents("user-client", "Rotated"),
      auditRecords: (await this.inspector.countEntries(({ caller }) => caller === "admin")) / stepsPerSignIn,
    };
  }

  close(): Promise<unknown> {
    return Promise.all([this.latch.close(), this.inspector.nats.close()]);
  }
}
