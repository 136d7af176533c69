import { type Logger, pino } from "pino";
import { printable, toJson } from "./output.js";

/**
 * Creates a logger that writes JSON Lines to standard error. On a terminal it writes readable text, unless
 * `json` is set.
 */
export function createLogger(level: string, json: boolean): Logger {
  const format = process.stderr.isTTY && !json ? readable : printable;
  return pino(
    { level, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (label) => ({ level: label }) } },
    { write: (line) => process.stderr.write(`${format(line.trimEnd())}\n`) },
  );
}

export function readable(line: string): string {
  const { time, level, msg, pid: _, hostname: __, ...fields } = JSON.parse(line);
  const details = Object.entries(fields).map(([name, value]) => `${name}=${toJson(value)}`);
  return printable([time, level.padEnd(5), msg, ...details].join(" "));
}
