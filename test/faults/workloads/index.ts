import type { Dice } from "../dice.js";
import type { Load, Workload } from "../load.js";
import { apiKeys } from "./api-keys.js";
import { jtis } from "./jtis.js";
import { orderedByClient, orderedByPlainJson } from "./ordered.js";
import { versions } from "./versions.js";

export const workloads: readonly ((load: Load, dice: Dice) => Workload | Promise<Workload>)[] = [
  versions,
  jtis,
  apiKeys,
  orderedByClient,
  orderedByPlainJson,
];
