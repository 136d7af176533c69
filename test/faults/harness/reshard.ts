import { changeSharding } from "../../../src/client/sharding/sharding.js";
import { intakeGroup } from "../../../src/engine/host/cluster/intake-router.js";
import { preferredOwner } from "../../../src/engine/host/cluster/membership.js";
import { tokenRevocation } from "../../../src/index.js";
import { fill } from "./ballast.js";
import { trueNow } from "./clocks.js";
import type { Scene } from "./faults.js";

const group = tokenRevocation.group.name;
const ballast = "ballast.queue";

/** Revocations wait in the intake behind a full queue, while their tenant is resharded and the forwarder is killed. */
export async function reshardBehindFullQueue({ world, load, dice }: Scene): Promise<void> {
  const { js, history, hosts } = world;
  const tenant = `blocked-${history.calls.length}`;
  const site = `1.${group}.${dice.pick(["apac", "enam", "weur"])}`;
  const { stream } = js.names.queue({ streamGroup: site, name: `${site}.0` });
  const { subjects } = (await world.until(`${stream} answers`, () => js.info(stream))).config;
  const listenTo = (all: string[]) =>
    world.until(`${stream} is updated`, () => js.manager.streams.update(stream, { subjects: all }));
  await listenTo([...subjects, ballast]);
  await world.until(`${stream} is full`, () => fill(js, ballast));

  const calls = Array.from({ length: 60 }, (_, n) => {
    const data = { jti: `jti-${n}`, expiresAt: trueNow() + 3_600_000 };
    const request = { id: `${tenant}-${n}`, tenant, actor: tokenRevocation.name, command: "revoke", data };
    return load.begin({ via: "plain", request });
  });
  const payload = JSON.stringify(calls.map(({ request }) => request));
  await world.until("the intake holds them", () => js.publish(js.names.intake("admin").subject, payload));
  for (const call of calls) Object.assign(call, { held: true, endedAt: performance.now() });
  const decided = () =>
    [...history.log]
      .filter(([partition]) => partition.includes(group))
      .flatMap(([, commits]) => commits.flatMap(({ entries }) => entries))
      .filter((entry) => entry.tenant === tenant && entry.command === "revoke").length;
  await world.until("the other queues have had theirs", () => decided() > 0);

  const data = { groups: { [group]: { totalShards: dice.pick([7, 48, 64]) } } };
  await world.until("the tenant is resharded", () =>
    changeSharding(world.clients[0].latch, { command: "migrate", tenant, data }),
  );
  const beats = hosts.map(({ serving }) => ({ id: serving.id, groups: [intakeGroup], declined: [] }));
  const id = preferredOwner(beats, { group: intakeGroup, region: "", name: intakeGroup });
  const forwarder = hosts.find(({ serving }) => serving.id === id);
  await forwarder.end("SIGKILL");
  await world.until(`${stream} has room`, () => js.manager.streams.purge(stream, { filter: ballast }));
  await listenTo(subjects);
  await world.revive(forwarder);
}
