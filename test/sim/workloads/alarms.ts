import { createMachine } from "xstate";
import { z } from "zod";
import { access } from "../../../src/actors/shared/groups.js";
import { accept, command, defineActor, defineEvents, defineReaction } from "../../../src/index.js";
import { entriesIn, groupBy } from "../../faults/harness/history.js";
import { type Load, lanes, type Workload } from "../../faults/harness/load.js";
import type { SeededRandom } from "../../faults/harness/seeded-random.js";

const events = defineEvents("alarm", {
  Armed: z.object({ at: z.int() }),
  Rang: z.object({ lateMs: z.int() }),
});

/** A user's actor with a timer. It would ring twice if its timer fired twice. */
export const alarm = defineActor({
  events,
  group: access,
  per: "key",
  lifecycle: createMachine({
    initial: "absent",
    states: {
      absent: { on: { Armed: "armed" } },
      armed: { on: { Rang: "rung" } },
      rung: { on: { Rang: "rung" } },
    },
  }),
  create: { Armed: (armed) => armed },
  timer: ({ status, at }) => (status === "armed" ? { at, command: "ring" } : undefined),
  commands: {
    arm: command.create({
      input: z.object({ inMs: z.int() }),
      decide: ({ inMs }, { now }) => accept(events.Armed({ at: now + inMs })),
    }),
    ring: command({
      input: z.object({}),
      internal: true,
      decide: ({ at }, _, { now }) => accept(events.Rang({ lateMs: now - at })),
    }),
  },
});

/** A user's reaction. It sends a command to another partition for each alarm that rings. */
export const countAlarms = defineReaction({
  name: "countAlarms",
  actor: alarm,
  on: {
    async Rang(_, { key, send }) {
      await send({
        actor: "version",
        command: "register",
        tenant: "alarms",
        data: { service: "alarms", version: key },
      });
    },
  },
});

/** Sets alarms. Each must ring exactly once and not early, and the reaction's command must be applied exactly once. */
export function alarms(load: Load, random: SeededRandom): Workload {
  const { testbed } = load;
  let count = 0;

  /** For each alarm, the events that it has led to. */
  function outcomes() {
    const entries = entriesIn(testbed.history)
      .map(({ entry }) => entry)
      .filter(({ tenant }) => tenant === "alarms");
    const all = entries.flatMap(({ key, events }) =>
      events.map(({ type, data }) => ({ key: data.version ?? key, type, data })),
    );
    return [...groupBy(all, ({ key }) => key)];
  }

  return {
    stepsPerSecond: 8,
    step() {
      const data = { inMs: Math.round(random.between(1, 15_000)) };
      const request = { tenant: "alarms", actor: "alarm", key: `alarm-${count++}`, command: "arm", data };
      return load.call(random.pick(testbed.clients), { via: random.pick([...lanes, "enqueue"]), request });
    },
    probes: [],
    async finish() {
      for (const [key, all] of outcomes()) {
        if (all.length > 3) testbed.abort("timers", `${key} led to ${all.map(({ type }) => type)}`);
        if (all.some(({ data }) => data.lateMs < 0)) testbed.abort("timers", `${key} rang early`);
        if (all.length < 3) throw new Error(`${key} has not rung, or the reaction has not handled it`);
      }
    },
  };
}
