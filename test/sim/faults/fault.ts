import type { SeededRandom } from "../../faults/harness/seeded-random.js";
import type { SimulatedTestbed } from "../harness/simulated-testbed.js";

export interface FaultContext {
  readonly testbed: SimulatedTestbed;
  readonly random: SeededRandom;
  /** Notes that the fault has begun, and what it affects. A fault that finds nothing to affect is not counted. */
  begin(target: string): void;
  /** Waits for a random time between the two limits. */
  lasts(minMs: number, maxMs: number): Promise<void>;
}

export interface Fault {
  readonly needsCluster?: boolean;
  /** Does the harm, and resolves once it has removed the cause. */
  inject(context: FaultContext): Promise<unknown>;
}
