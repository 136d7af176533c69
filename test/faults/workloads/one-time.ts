import { oneTimeThings } from "../../support/samples/one-time.js";
import { trueNow } from "../harness/clocks.js";
import type { Dice } from "../harness/dice.js";
import { type Race, unlessTurnedAway } from "../harness/history.js";
import { type Load, lanes, type Workload } from "../harness/load.js";
import { settle } from "../harness/settle.js";

/** Well within the shortest lifetime, so that a late rival is never refused for expiry. */
const lateMs = 60_000;

/** Each one-time thing in turn is made and raced for. A last rival comes some faults later. */
export function oneTime(load: Load, dice: Dice): Workload {
  const { world } = load;
  const recent: { madeAt: number; rival(client: unknown): Promise<unknown> }[] = [];
  let turn = 0;

  async function race(): Promise<unknown> {
    const { name, refusal, make } = oneTimeThings[turn++ % oneTimeThings.length];
    const madeAt = trueNow();
    const made = await make(dice.pick(world.clients).latch).catch(unlessTurnedAway);
    if (!made) return;
    const race: Race = { thing: name, refusal, uses: [] };
    world.history.races.push(race);
    const rival = ({ latch }) =>
      settle(
        world,
        () => made.use(latch, { lane: dice.pick(lanes), timeoutMs: dice.pick([250, 2500]) }),
        race.uses,
      );
    recent.push({ madeAt, rival });
    return Promise.all([...world.clients, dice.pick(world.clients)].map(rival));
  }

  return {
    stepsPerSecond: 3,
    step() {
      const late = recent.length > oneTimeThings.length ? recent.shift() : undefined;
      // A clock that was ahead has rightly let it expire early.
      const isLive =
        late && trueNow() - late.madeAt < lateMs && !(world.history.clockErrors.at(-1)?.to > late.madeAt);
      return Promise.all([race(), isLive && late.rival(dice.pick(world.clients))]);
    },
    probes: [],
  };
}
