import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { progress } from "./section.js";

const benchFolder = join(import.meta.dirname, "..");

export function installedVersion(name: string): string | undefined {
  const path = join(benchFolder, "node_modules", name, "package.json");
  return existsSync(path) ? JSON.parse(readFileSync(path, "utf8")).version : undefined;
}

/** A failure is not fatal: the peers that needed a package are reported as skipped. */
export function installPackages(): void {
  const { dependencies } = JSON.parse(readFileSync(join(benchFolder, "package.json"), "utf8"));
  if (Object.entries(dependencies).every(([name, version]) => installedVersion(name) === version)) return;
  progress("Installing the peers' packages");
  const { status } = spawnSync("npm", ["ci", "--ignore-scripts", "--no-audit", "--no-fund"], {
    cwd: benchFolder,
    stdio: ["ignore", process.stderr, process.stderr],
  });
  if (status !== 0) progress("The install failed; going on without those packages");
}
