import type { Section } from "../harness/section.js";
import { audit } from "./audit.js";
import { failover } from "./failover.js";
import { growth } from "./growth.js";
import { keys } from "./keys.js";
import { overload } from "./overload.js";
import { peers } from "./peers.js";

export const sections: Section[] = [peers, keys, growth, audit, failover, overload];
