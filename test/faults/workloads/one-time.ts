import { singleUseValues } from "../../support/samples/one-time.js";
import { realNow } from "../harness/clocks.js";
import { ignoreTransientError, type Race } from "../harness/history.js";
import { type Load, lanes, type Workload } from "../harness/load.js";
import type { SeededRandom } from "../harness/seeded-random.js";
import { settle, spansClockError } from "../harness/settle.js";

/** Well within the shortest lifetime, so that a late attempt is never refused because the value has expired. */
const lateMs = 60_000;

/** Creates each kind of one-time value in turn, and races to use it. One more attempt follows several faults later. */
export function oneTime(load: Load, random: SeededRandom): Workload {
  const { testbed } = load;
  const recent: { madeAt: number; contender(client: unknown): Promise<unknown> }[] = [];
  let turn = 0;

  async function race(): Promise<unknown> {
    const { name, refusal, make } = singleUseValues[turn++ % singleUseValues.length];
    const madeAt = realNow();
    const made = await make(random.pick(testbed.clients).latch).catch((error) => {
      // Some values take two commands to make, and a clock reset can discard the result of the first.
      if (!spansClockError(testbed, madeAt)) ignoreTransientError(error);
    });
    if (!made) return;
    const race: Race = { thing: name, refusal, uses: [] };
    testbed.history.races.push(race);
    const contender = ({ latch }) =>
      settle(
        testbed,
        () => made.use(latch, { lane: random.pick(lanes), timeoutMs: random.pick([250, 2500]) }),
        race.uses,
        madeAt,
      );
    recent.push({ madeAt, contender });
    return Promise.all([...testbed.clients, random.pick(testbed.clients)].map(contender));
  }

  return {
    stepsPerSecond: 3,
    step() {
      const late = recent.length > singleUseValues.length ? recent.shift() : undefined;
      const isLive = late && realNow() - late.madeAt < lateMs;
      return Promise.all([race(), isLive && late.contender(random.pick(testbed.clients))]);
    },
    probes: [],
  };
}
