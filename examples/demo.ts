// The life of one API key, with real processes in a temporary folder: `npm run demo`.
import assert from "node:assert/strict";
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { apiKey, connect, type Latch } from "latchlog";

const cli = join(import.meta.dirname, "../dist/cli/main.js");
const folder = mkdtempSync(join(tmpdir(), "latchlog-demo-"));
const serveArguments = [cli, "serve", "--json", "--http-port", "0", "--log-level", "error"];
const environment = Object.entries(process.env).filter(([name]) => !name.startsWith("LATCHLOG_"));
const running = new Set<ChildProcess>();
let latch: Latch | undefined;
let hostIsDead = false;
let interrupted = false;

// After a signal, the current step finishes or fails. The next step then throws, which runs the clean-up.
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, () => {
    interrupted = true;
  });
}

try {
  await tell();
} catch (error) {
  if (!interrupted) console.error(error);
  process.exitCode = 1;
} finally {
  await cleanUp();
}

async function tell(): Promise<void> {
  step("Start a server: NATS with JetStream, and a host");
  const host = await start(serveArguments);
  say(`serving at ${JSON.parse(host.firstLine).natsUrl}, as process ${host.child.pid}`);
  const starting = start(["--import", import.meta.resolve("tsx"), join(import.meta.dirname, "service.ts")]);
  const [service, client] = await Promise.all([starting, connect({ dataDir: join(folder, ".latchlog") })]);
  latch = client;

  step("Create an API key");
  const { id, secret } = await latch.apiKeys.create({ name: "ci", scopes: ["jobs:read"] });
  say(`${id}, with the secret ${secret.slice(0, 10)}… (only its hash is stored)`);
  async function present(expected: number): Promise<void> {
    const response = await fetch(service.firstLine, { headers: { authorization: `Bearer ${secret}` } });
    say(`process ${service.child.pid} answers ${response.status} ${await response.text()}`);
    assert.equal(response.status, expected);
  }

  step("Verify it in another process, an HTTP service that keeps the keys in memory");
  await present(200);

  step("Revoke it, and wait until no process can accept it");
  const began = performance.now();
  await latch.apiKeys.revoke(id, { until: "everywhere" });
  say(`revoked everywhere in ${Math.round(performance.now() - began)} ms`);
  await present(401);

  step("Kill the host with SIGKILL. Verifying does not need it");
  hostIsDead = true;
  await end(host.child, "SIGKILL");
  await present(401);

  step("Rebuild the key index from the log: latchlog rebuild apiKeyIndex");
  const [report, trail] = await Promise.all([
    run("rebuild", "apiKeyIndex"),
    run("audit", "replay", "--actor", "apiKey"),
  ]);
  report.forEach(say);

  step("Print the audit trail: latchlog audit replay --actor apiKey");
  trail.forEach(say);

  step("Start again on the same folder");
  await restart();
  const { status } = await latch.actor(apiKey, id).get();
  say(`the new host has the key as ${status}`);
  assert.equal(status, "revoked");
}

/** The new server takes over from the nats-server that outlived the old one. */
async function restart(): Promise<void> {
  await start(serveArguments);
  hostIsDead = false;
}

async function cleanUp(): Promise<void> {
  if (hostIsDead) await restart();
  await latch?.close();
  // Stop the server last, so that the service can still release its lease.
  const isServer = ({ spawnargs }: ChildProcess): number => Number(spawnargs.includes("serve"));
  for (const child of [...running].sort((a, b) => isServer(a) - isServer(b))) await end(child, "SIGTERM");
  rmSync(folder, { recursive: true, force: true });
}

function step(title: string): void {
  if (interrupted) throw new Error("interrupted");
  console.log(`\n▸ ${title}`);
}

function say(line: string): void {
  console.log(line && `  ${line}`);
}

function node(args: string[]): { child: ChildProcess; lines: AsyncIterable<string> } {
  const env = { ...Object.fromEntries(environment), PORT: "0" };
  const child = spawn(process.execPath, args, { cwd: folder, env, stdio: ["ignore", "pipe", "inherit"] });
  running.add(child);
  child.once("exit", () => running.delete(child));
  return { child, lines: createInterface({ input: child.stdout }) };
}

/** Resolves once the program has printed a line, which says that it is ready. */
async function start(args: string[]): Promise<{ child: ChildProcess; firstLine: string }> {
  const { child, lines } = node(args);
  for await (const firstLine of lines) return { child, firstLine };
  throw new Error(`${args.join(" ")} ended before it was ready`);
}

async function run(...args: string[]): Promise<string[]> {
  const { child, lines } = node([cli, ...args]);
  const exited = once(child, "exit");
  const printed: string[] = [];
  for await (const line of lines) printed.push(line);
  assert.deepEqual(await exited, [0, null]);
  return printed;
}

async function end(child: ChildProcess, signal: NodeJS.Signals): Promise<void> {
  if (running.has(child) && child.kill(signal)) await once(child, "exit");
}
