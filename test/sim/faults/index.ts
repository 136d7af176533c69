import type { Fault } from "./fault.js";
import { linkFaults } from "./links.js";
import { natsFaults } from "./nats.js";
import { processFaults } from "./processes.js";

export const faults: Record<string, Fault> = { ...processFaults, ...linkFaults, ...natsFaults };
