import { workloads as shared } from "../../faults/workloads/index.js";
import { alarms } from "./alarms.js";
import { credentials } from "./credentials.js";
import { reshardedIntake } from "./resharded-intake.js";

/** The fault harness's workloads, and those that only the simulation runs. */
export const workloads = Object.fromEntries(
  [...shared, credentials, reshardedIntake, alarms].map((start) => [start.name, start]),
);
