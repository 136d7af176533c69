import { grant } from "../../support/samples/oauth.js";
import type { Dice } from "../harness/dice.js";
import { type Chain, unlessTurnedAway } from "../harness/history.js";
import { type Load, lanes, type Workload } from "../harness/load.js";
import { settle } from "../harness/settle.js";

/** Each family has one honest holder and no grace, so a retry that is taken for theft would revoke it. */
export function refreshChains(load: Load, dice: Dice): Workload {
  const { world } = load;
  const idle: { chain: Chain; token: string }[] = [];
  let users = 0;

  async function begin(): Promise<void> {
    const issued = await dice
      .pick(world.clients)
      .latch.oauth.refreshTokens.issue({ ...grant, userId: `user-${users++}` })
      .catch(unlessTurnedAway);
    if (!issued) return;
    const chain = { familyId: issued.familyId, uses: [] };
    world.history.chains.push(chain);
    idle.push({ chain, token: issued.refreshToken });
  }

  return {
    stepsPerSecond: 6,
    async step() {
      if (idle.length < 3) return begin();
      const { chain, token } = idle.shift();
      const { refreshTokens } = dice.pick(world.clients).latch.oauth;
      const how = { lane: dice.pick(lanes), timeoutMs: dice.pick([250, 2500]) };
      const rotate = () => refreshTokens.rotate(token, { clientId: grant.clientId }, how);
      const next = await settle(world, rotate, chain.uses);
      if (next) idle.push({ chain, token: next.refreshToken });
    },
    probes: [],
  };
}
