import { CommanderError } from "commander";
import { hasCode, LatchlogError, messageOf } from "../../engine/base/errors.js";
import { printable, toJson } from "./output.js";

export const exitCodes = { failed: 1, usage: 2, unsettled: 3 } as const;

/** Prints a command's error on standard error and sets the exit code. Commands fail only by throwing. */
export function reportFailure(error: unknown, json: boolean): void {
  if (error instanceof CommanderError && (error.exitCode === 0 || error.code === "commander.help")) {
    process.exitCode = error.exitCode && exitCodes.usage;
    return;
  }
  const { code, message } = describe(error);
  const { details, position, commandId }: Record<string, unknown> = { ...Object(error) };
  process.exitCode =
    code === "usage" ? exitCodes.usage : commandId === undefined ? exitCodes.failed : exitCodes.unsettled;
  const lines = json
    ? [toJson({ id: commandId, ok: false, error: { code, message, details }, position })]
    : [
        // Keep line breaks, because some messages end in a command to run or a server's output. Text from users
        // is already quoted, so it cannot add lines.
        ...`latchlog: ${code}: ${message}`.replaceAll("\n", "\n  ").split("\n"),
        details !== undefined && `  details: ${toJson(details)}`,
        commandId !== undefined && `  command ID: ${commandId}`,
        position !== undefined && `  position: ${position}`,
        ...(code === "internal" && error instanceof Error ? (error.stack?.split("\n").slice(1) ?? []) : []),
      ];
  for (const line of lines) if (line) process.stderr.write(`${printable(line)}\n`);
}

function describe(error: unknown): { code: string; message: string } {
  if (error instanceof LatchlogError) {
    return { code: error.code, message: error.message.replace(", and retry() finds it out", "") };
  }
  if (!(error instanceof CommanderError)) return { code: "internal", message: messageOf(error) };
  const message = error.message
    .replace(/^error: /, "")
    // Remove an unknown flag's value, which may be a password.
    .replace(/^(unknown option '[^=']*)=.*'/s, "$1'")
    .replace("\n(Did you mean", " (did you mean")
    .replace(/\.$/, "");
  return { code: "usage", message: `${message}; see --help` };
}

/** Exits quietly when the reader closes standard output, as in `latchlog audit replay | head`. */
export function stopOnClosedPipe(): void {
  process.stdout.on("error", (error) => {
    if (!hasCode(error, "EPIPE")) {
      reportFailure(new LatchlogError("output_failed", `cannot write the output: ${error.message}`), false);
    }
    process.exit();
  });
  // Ignore errors on standard error, so that a server keeps running when its log's reader exits.
  process.stderr.on("error", () => {});
}

/**
 * Flushes the output and exits. The exit is explicit, because a module loaded by `--actors` may hold a timer or
 * socket that would keep the process alive.
 */
export async function exitWhenWritten(): Promise<never> {
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((written) => stream.write("", written))),
  );
  // Wait one more turn, because a failed write emits its `error` event after its callback.
  await new Promise(setImmediate);
  process.exit();
}
