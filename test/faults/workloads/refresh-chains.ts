import { grant } from "../../support/samples/oauth.js";
import { realNow } from "../harness/clocks.js";
import { type Chain, ignoreTransientError } from "../harness/history.js";
import { type Load, lanes, type Workload } from "../harness/load.js";
import type { SeededRandom } from "../harness/seeded-random.js";
import { settle } from "../harness/settle.js";

/**
 * Rotates refresh tokens. Each family has one holder and no grace period, so a retry that is mistaken for token reuse
 * would revoke the family.
 */
export function refreshChains(load: Load, random: SeededRandom): Workload {
  const { testbed } = load;
  const idle: { chain: Chain; token: string; madeAt: number }[] = [];
  let users = 0;

  async function begin(): Promise<void> {
    const madeAt = realNow();
    const issued = await random
      .pick(testbed.clients)
      .latch.oauth.refreshTokens.issue({ ...grant, userId: `user-${users++}` })
      .catch(ignoreTransientError);
    if (!issued) return;
    const chain = { familyId: issued.familyId, uses: [] };
    testbed.history.chains.push(chain);
    idle.push({ chain, token: issued.refreshToken, madeAt });
  }

  return {
    stepsPerSecond: 6,
    async step() {
      if (idle.length < 3) return begin();
      const { chain, token, madeAt } = idle.shift();
      const { refreshTokens } = random.pick(testbed.clients).latch.oauth;
      const options = { lane: random.pick(lanes), timeoutMs: random.pick([250, 2500]) };
      const rotate = () => refreshTokens.rotate(token, { clientId: grant.clientId }, options);
      const next = await settle(testbed, rotate, chain.uses, madeAt);
      if (next) idle.push({ chain, token: next.refreshToken, madeAt });
    },
    probes: [],
  };
}
