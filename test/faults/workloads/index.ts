import type { Load, Workload } from "../harness/load.js";
import type { SeededRandom } from "../harness/seeded-random.js";
import { apiKeys } from "./api-keys.js";
import { jtis } from "./jtis.js";
import { migrations } from "./migrations.js";
import { oneTime } from "./one-time.js";
import { orderedByClient, orderedByPlainJson } from "./ordered.js";
import { refreshChains } from "./refresh-chains.js";
import { versions } from "./versions.js";

export const workloads: readonly ((load: Load, random: SeededRandom) => Workload | Promise<Workload>)[] = [
  versions,
  jtis,
  apiKeys,
  orderedByClient,
  orderedByPlainJson,
  oneTime,
  refreshChains,
  migrations,
];
