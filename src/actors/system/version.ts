import { createMachine } from "xstate";
import { z } from "zod";
import { quote } from "../../engine/base/errors.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { versionEvents } from "../../events/system/version.js";
import { label, noInput } from "../shared/fields.js";
import { control } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";

const { Advanced, Registered } = versionEvents;

export interface ServiceVersion {
  readonly service: string;
  readonly version: string;
  readonly registeredAt: number;
}

export interface VersionState {
  readonly status: "counting";
  readonly version: number;
  readonly deployments: readonly ServiceVersion[];
}

const lifecycle = createMachine({
  initial: "counting",
  states: { counting: { on: { Advanced: "counting", Registered: "counting" } } },
});

const next = command({
  input: noInput,
  decide(state: VersionState) {
    const version = state.version + 1;
    return accept(Advanced({ version })).returning({ version });
  },
});

const register = command({
  input: z.strictObject({ service: label, version: label }),
  decide({ deployments }: VersionState, { service, version }) {
    const known = deployments.find((each) => each.service === service);
    if (known === undefined && deployments.length >= authLimits.services) {
      return refuse("too_many_services", `a tenant can register ${authLimits.services} services`);
    }
    return known?.version === version ? accept() : accept(Registered({ service, version }));
  },
});

const deployed = query({
  input: z.strictObject({ service: label }),
  read: ({ deployments }: VersionState, { service }) =>
    deployments.find((each) => each.service === service) ??
    refuse("not_found", `no version of ${quote(service)} is registered`),
});

/** A tenant's version counter, which never skips or repeats, and the deployed version of each of its services. */
export const version = defineActor({
  events: versionEvents,
  group: control,
  per: "tenant",
  lifecycle,
  initial: { version: 0, deployments: [] },
  evolve: {
    Advanced: (state: VersionState, { version }) => ({ ...state, version }),
    Registered: (state, { service, version }, { time }) => ({
      ...state,
      deployments: [
        ...state.deployments.filter((each) => each.service !== service),
        { service, version, registeredAt: time },
      ],
    }),
  },
  commands: { next, register, deployed },
});
