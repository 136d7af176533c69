import type { Section } from "../harness/section.js";
import { peers } from "./peers.js";

export const sections: Section[] = [peers];
