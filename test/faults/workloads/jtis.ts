import { defineProjection, dpopJti } from "../../../src/index.js";
import { realNow } from "../harness/clocks.js";
import { type CallSpec, type Load, lanes, type Workload } from "../harness/load.js";
import type { SeededRandom } from "../harness/seeded-random.js";

/** One client ID for each region. */
const clientIds = ["app-10", "app-4", "app-0"];
/**
 * A log is trimmed only up to the oldest command ID that is still deduplicated. A short deadline expires the IDs soon.
 */
const deadlineMs = 4000;

const seenJtis = defineProjection({
  name: "sightings",
  initial: () => new Map<string, string>(),
  folds: (fold) => [
    fold(dpopJti, {
      on: { Recorded: (seen, { jti }) => void seen.set(jti, "seen") },
      seed: (seen, _, { key }) => void seen.set(JSON.parse(key)[1], "seen"),
    }),
  ],
  reads: (seen) => ({ all: () => new Map(seen) }),
});

export function recordJti(
  proof: { clientId: string; jti: string },
  via: CallSpec["via"],
  tenant?: string,
): CallSpec {
  const data = { ...proof, ttlSeconds: 3600 };
  return {
    via,
    request: { tenant, actor: "dpopJti", command: "record", data, deadline: realNow() + deadlineMs },
    oneTime: proof.jti,
    mayBeRefused: ["replay"],
  };
}

/** Sends concurrent calls with the same DPoP jti, in the group whose log is trimmed. */
export async function jtis(load: Load, random: SeededRandom): Promise<Workload> {
  const { clients, history } = load.testbed;
  const follower = await clients[1].latch.follow(seenJtis);
  const used: { clientId: string; jti: string }[] = [];

  function fresh(clientId: string) {
    used.push({ clientId, jti: `jti-${used.length}` });
    return used.at(-1);
  }

  return {
    stepsPerSecond: 5,
    step() {
      // Sometimes replay an old jti, which is accepted only if a restart, a snapshot or a wrong clock has lost it. Pick
      // from the recent ones, which have not reached their one-hour expiry.
      const proof =
        used.length > 0 && random.chance(0.25)
          ? random.pick(used.slice(-5000))
          : fresh(random.pick(clientIds));
      return Promise.all(
        clients.flatMap((client) => lanes.map((lane) => load.call(client, recordJti(proof, lane)))),
      );
    },
    probes: clientIds.flatMap((id) =>
      lanes.map((lane) => () => load.probe(clients[0], recordJti(fresh(id), lane))),
    ),
    async finish() {
      const late = await clients[0].latch.follow(seenJtis);
      await follower.catchUp();
      history.followers.push(
        { name: "the jti follower", actor: "dpopJti", tenant: "default", state: follower.all() },
        { name: "a new jti follower", actor: "dpopJti", tenant: "default", state: late.all() },
      );
    },
  };
}
