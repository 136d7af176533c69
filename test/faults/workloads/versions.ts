import type { Dice } from "../harness/dice.js";
import { type Intent, type Load, lanes, type Workload } from "../harness/load.js";

/** They fall into different partitions. */
const tenants = ["a", "c"];

export function nextVersion(tenant: string, via: Intent["via"]): Intent {
  return { via, request: { tenant, actor: "version", command: "next" } };
}

/** A counter and a register for each tenant, written and read by both clients on both lanes. */
export function versions(load: Load, dice: Dice): Workload {
  const { clients } = load.world;
  let serial = 0;

  function intent(tenant: string): Intent {
    const via = dice.pick(lanes);
    const to = (command: string, data: object) => ({ tenant, actor: "version", command, data });
    return dice.pick<() => Intent>([
      () => nextVersion(tenant, dice.chance(0.2) ? "enqueue" : via),
      () => ({ via, request: to("register", { service: "web", version: `v${serial++}` }) }),
      () => ({ via, request: to("deployed", { service: "web" }), isRead: true, mayBeRefused: ["not_found"] }),
    ])();
  }

  return {
    stepsPerSecond: 24,
    step: () => load.call(dice.pick(clients), intent(dice.pick(tenants))),
    probes: tenants.flatMap((tenant) =>
      clients.flatMap((client) => lanes.map((lane) => () => load.probe(client, nextVersion(tenant, lane)))),
    ),
  };
}
