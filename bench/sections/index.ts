import type { Section } from "../harness/section.js";
import { audit } from "./audit.js";
import { failover } from "./failover.js";
import { feeds } from "./feeds.js";
import { growth } from "./growth.js";
import { indexing } from "./indexing.js";
import { keys } from "./keys.js";
import { overload } from "./overload.js";
import { peers } from "./peers.js";
import { records } from "./records.js";
import { signIns } from "./sign-ins.js";
import { signing } from "./signing.js";

export const sections: Section[] = [
  signIns,
  peers,
  keys,
  growth,
  audit,
  indexing,
  records,
  signing,
  feeds,
  failover,
  overload,
];
