import { CommanderError } from "commander";
import { hasCode, LatchlogError, messageOf } from "../../engine/base/errors.js";
import { printable, toJson } from "./output.js";

export const exitCodes = { failed: 1, usage: 2, unsettled: 3 } as const;

/** The one way that a command fails: it throws, and this tells the user on standard error. */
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
        // Some messages end in a command to run or a server's last words. Users' text in them is quoted.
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
    // What follows an unknown flag may be a password.
    .replace(/^(unknown option '[^=']*)=.*'/s, "$1'")
    .replace("\n(Did you mean", " (did you mean")
    .replace(/\.$/, "");
  return { code: "usage", message: `${message}; see --help` };
}

/** `latchlog audit replay | head` has not failed when `head` has had enough. */
export function stopOnClosedPipe(): void {
  process.stdout.on("error", (error) => {
    if (!hasCode(error, "EPIPE")) {
      reportFailure(new LatchlogError("output_failed", `cannot write the output: ${error.message}`), false);
    }
    process.exit();
  });
  // A server outlives whoever was reading its log.
  process.stderr.on("error", () => {});
}

/** A module given with `--actors` may hold a timer or a socket, which must not keep a finished command alive. */
export async function exitWhenWritten(): Promise<never> {
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((written) => stream.write("", written))),
  );
  // A failed write tells its stream's listeners only after its callback.
  await new Promise(setImmediate);
  process.exit();
}
