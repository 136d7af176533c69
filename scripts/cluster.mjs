// Runs three NATS servers on the secured configuration, and three hosts, until Ctrl-C. They listen on
// loopback, and their temporary folder is deleted on exit. --json prints their addresses as one line of JSON.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { defaultLayout } from "../src/engine/routing/layout.js";
import { passwordVariable } from "../src/tools/embedded/accounts.js";
import { startSecuredCluster } from "./nats/cluster.js";

const root = join(import.meta.dirname, "..");
const callers = Object.keys(JSON.parse(readFileSync(join(root, "infra/nats/callers.json"), "utf8")).callers);
const secret = () => `p${randomBytes(24).toString("hex")}`;
const passwords = new Map(["route", "system", "host", ...callers].map((user) => [user, secret()]));
const interrupted = new Promise((resolve) => {
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => resolve());
});
// A closed terminal or pipe must not cut the clean-up short.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});

const folder = mkdtempSync(join(tmpdir(), "latchlog-cluster-"));
let nodes = [];
let hosts = [];
let stopping = false;
try {
  console.error("Starting three NATS servers and three hosts");
  nodes = await startSecuredCluster({
    config: join(root, "infra/nats/cluster.conf"),
    folder,
    variables: Object.fromEntries([...passwords].map(([user, value]) => [passwordVariable(user), value])),
  });
  for (const { pid, exited } of nodes) exited.then(() => noteEnd(`NATS server ${pid}`));
  const servers = nodes.map(({ url }) => url).join(",");
  const shared = {
    LATCHLOG_PASSWORD: passwords.get("host"),
    LATCHLOG_MASTER_KEY: randomBytes(32).toString("base64"),
    LATCHLOG_ADMIN_TOKEN: secret(),
  };
  hosts = defaultLayout.regions.map((region) => startHost(servers, region, shared));
  const serving = await Promise.race([Promise.all(hosts.map((host) => host.serving)), interrupted]);
  if (serving) announce(serving, writeLogins(servers, shared.LATCHLOG_ADMIN_TOKEN));
  await interrupted;
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  stopping = true;
  // Stop the hosts first, because they need NATS to finish their last commits.
  await Promise.all(hosts.map((host) => host.stop()));
  await Promise.all(nodes.map((node) => node.stop()));
  rmSync(folder, { recursive: true, force: true });
}

function startHost(servers, region, shared) {
  const flags = [
    "--nats",
    servers,
    "--user",
    "host",
    "--replicas",
    "3",
    "--region",
    region,
    "--regions",
    defaultLayout.regions.join(),
  ];
  const quiet = ["--http-port", "0", "--log-level", "warn", "--json"];
  // The other hosts forward the console's audit queries to this one.
  if (region === defaultLayout.regions[0]) flags.push("--audit-index", join(folder, "audit"));
  // A login or namespace that is set for another deployment must not reach this one.
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("LATCHLOG_"));
  const child = spawn(process.execPath, [join(root, "dist/cli/main.js"), "serve", ...flags, ...quiet], {
    env: { ...Object.fromEntries(inherited), ...shared },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const exited = once(child, "exit").then(() => noteEnd(`Host ${child.pid}`));
  const failed = exited.then(() => Promise.reject(new Error(`The host for ${region} did not start.`)));
  const announced = once(createInterface({ input: child.stdout }), "line").then(([line]) => JSON.parse(line));
  return {
    serving: Promise.race([announced, failed]).then(({ pid, httpUrl }) => ({ region, pid, httpUrl })),
    stop() {
      child.kill("SIGTERM");
      // Resume the host, in case the user suspended it to watch a takeover.
      if (process.platform !== "win32") child.kill("SIGCONT");
      return exited;
    },
  };
}

function noteEnd(what) {
  if (!stopping) console.error(`${what} has ended.`);
}

/** Writes a folder for each caller, with the `env` file that `connect()` and `--data-dir` read. */
function writeLogins(servers, adminToken) {
  return Object.fromEntries(
    callers.map((caller) => {
      const dataDir = join(folder, "callers", caller);
      const values = { SERVERS: servers, CALLER: caller, PASSWORD: passwords.get(caller) };
      if (caller === "admin") values.ADMIN_TOKEN = adminToken;
      const lines = Object.entries(values).map(([name, value]) => `LATCHLOG_${name}=${value}\n`);
      mkdirSync(dataDir, { recursive: true });
      writeFileSync(join(dataDir, "env"), lines.join(""), { mode: 0o600 });
      return [caller, dataDir];
    }),
  );
}

function announce(serving, dataDirs) {
  const nats = nodes.map(({ url, pid }) => ({ url, pid }));
  const lines = [
    "The cluster is serving. Ctrl-C stops it and deletes its data.",
    ...nats.map(({ url, pid }) => `  NATS  ${url}  process ${pid}`),
    ...serving.map(({ httpUrl, pid, region }) => `  host  ${httpUrl}  process ${pid}, ${region}`),
    "",
    `  console  ${serving[0].httpUrl}/console, or on any other host`,
    `  sign in  with LATCHLOG_ADMIN_TOKEN from ${join(dataDirs.admin, "env")}`,
    "",
    `  node dist/cli/main.js status --data-dir ${dataDirs.admin}`,
    `  await connect({ dataDir: ${JSON.stringify(dataDirs.admin)} })`,
    "",
    `Each caller (${callers.join(", ")}) has such a folder. Kill a process to watch the others take over.`,
  ];
  const json = JSON.stringify({ nats, hosts: serving, dataDirs });
  console.log(process.argv.includes("--json") ? json : lines.join("\n"));
}
