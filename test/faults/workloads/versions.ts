import { type CallSpec, type Load, lanes, type Workload } from "../harness/load.js";
import type { SeededRandom } from "../harness/seeded-random.js";

/** These tenants map to different partitions. */
const tenants = ["a", "c"];

export function nextVersion(tenant: string, via: CallSpec["via"]): CallSpec {
  return { via, request: { tenant, actor: "version", command: "next" } };
}

/** A counter and a register for each tenant, written and read by both clients on both lanes. */
export function versions(load: Load, random: SeededRandom): Workload {
  const { clients } = load.testbed;
  let serial = 0;

  function spec(tenant: string): CallSpec {
    const via = random.pick(lanes);
    const to = (command: string, data: object) => ({ tenant, actor: "version", command, data });
    return random.pick<() => CallSpec>([
      () => nextVersion(tenant, random.chance(0.2) ? "enqueue" : via),
      () => ({ via, request: to("register", { service: "web", version: `v${serial++}` }) }),
      () => ({ via, request: to("deployed", { service: "web" }), isRead: true, mayBeRefused: ["not_found"] }),
    ])();
  }

  return {
    stepsPerSecond: 24,
    step: () => load.call(random.pick(clients), spec(random.pick(tenants))),
    probes: tenants.flatMap((tenant) =>
      clients.flatMap((client) => lanes.map((lane) => () => load.probe(client, nextVersion(tenant, lane)))),
    ),
  };
}
