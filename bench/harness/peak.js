// Preloaded into a command that runs to its end. It says the most that it held in RAM, in KiB, on descriptor 3.
import { writeSync } from "node:fs";

process.on("exit", () => writeSync(3, String(process.resourceUsage().maxRSS)));
