import { authLimits } from "../../src/actors/shared/limits.js";
import { limits } from "../../src/engine/base/limits.js";
import { serverLimits } from "../../src/server/limits.js";
import { signingLimits } from "../../src/signing/limits.js";
import { toolLimits } from "../../src/tools/limits.js";
import { cleanUp } from "./clean-up.js";

const tables = [limits, signingLimits, authLimits, toolLimits, serverLimits];

/** The limits of all layers, as they are by default. */
export const allLimits = Object.assign({}, ...tables);

/** Overrides a limit until the test ends, so that the test can reach it. */
export function lowerLimit(name: string, value: number): void {
  const table = tables.find((each) => name in each);
  const before = table[name];
  table[name] = value;
  cleanUp(() => Object.assign(table, { [name]: before }));
}
