import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { promisify } from "node:util";
import { hasCode } from "../base/errors.js";

export interface RunningProcess {
  /**
   * An opaque start time. It distinguishes this process from a later one with the same PID, even after a reboot.
   */
  readonly started: string;
  readonly commandLine: string;
}

/** Describes the process that has this PID. Returns undefined if there is none, or if it is a zombie. */
export async function describeProcess(
  pid: number,
  platform: NodeJS.Platform = process.platform,
): Promise<RunningProcess | undefined> {
  if (!exists(pid)) return undefined;
  try {
    if (platform === "linux") return await fromProc(pid);
    return await (platform === "win32" ? fromPowerShell(pid) : fromPs(pid));
  } catch (error) {
    // Throw if the process exists but could not be inspected. Reporting it as gone could let two servers share a
    // store.
    if (exists(pid)) throw error;
    return undefined;
  }
}

function exists(pid: number): boolean {
  // `process.kill` would treat 0 and negative numbers as process groups.
  if (!Number.isInteger(pid) || pid <= 0) return false;
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return hasCode(error, "EPERM");
  }
}

async function fromProc(pid: number): Promise<RunningProcess | undefined> {
  const [bootId, stat, commandLine] = await Promise.all([
    readFile("/proc/sys/kernel/random/boot_id", "utf8"),
    readFile(`/proc/${pid}/stat`, "utf8"),
    readFile(`/proc/${pid}/cmdline`, "utf8"),
  ]);
  // proc(5) numbers the fields from 1. Field 2 is the name in brackets, which may contain spaces.
  const afterName = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  const [state, threads, startTicks] = [3, 20, 22].map((field) => afterName[field - 3]);
  // A zombie counts as gone only when its other threads have exited. Until then, it still holds its files and
  // ports.
  if (state === "Z" && Number(threads) <= 1) return undefined;
  return { started: `${bootId.trim()}/${startTicks}`, commandLine: commandLine.replaceAll("\0", " ").trim() };
}

async function fromPs(pid: number): Promise<RunningProcess | undefined> {
  const columns = ["-o", "state=", "-o", "lstart=", "-o", "command="];
  const { stdout } = await promisify(execFile)("ps", ["-ww", "-p", String(pid), ...columns], {
    env: { ...process.env, LC_ALL: "C", TZ: "UTC" },
  });
  const [state = "", ...words] = stdout.trim().split(/\s+/);
  if (state.startsWith("Z")) return undefined;
  return { started: words.slice(0, 5).join(" "), commandLine: words.slice(5).join(" ") };
}

async function fromPowerShell(pid: number): Promise<RunningProcess> {
  const script = `$p = Get-CimInstance Win32_Process -Filter 'ProcessId=${pid}'; $p.CreationDate.ToFileTimeUtc(); $p.CommandLine`;
  const { stdout } = await promisify(execFile)("powershell.exe", ["-NoProfile", "-Command", script]);
  const [started = "", commandLine = ""] = stdout.trim().split(/\r?\n/);
  return { started, commandLine };
}
