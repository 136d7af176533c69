// Follows each tutorial as a reader would: saves its files, runs its commands in bash, and compares what they print.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { bin, root } from "../support/cli.js";
import { docPages } from "../support/docs.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

/** A file to save, a command with the output shown below it, or an instruction to stop what is running. */
const stepPattern = new RegExp(
  [
    "Save this as `(?<name>[^`]+)`:\n\n```js\n(?<source>.*?)^```",
    "^```sh\n(?<script>.*?)^```(?:\n\n```text\n(?<shown>.*?)^```)?",
    "Press Ctrl-C",
  ].join("|"),
  "gms",
);

/** The reader leaves these running in a terminal of their own. */
const keepsRunning = /^(npx latchlog serve|node service\.mjs)/;

/** `…` stands for any text within a line, and a line of only `…` for any number of lines. */
function patternOf(shown: string): RegExp {
  const escaped = shown.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  return new RegExp(`^${escaped.replace(/^…\n/gm, "(?:.*\n)*").replaceAll("…", ".*")}$`);
}

/** A project with Latchlog and the packages that the tutorials ask for. */
function installedProject(): string {
  const project = tempFolder();
  mkdirSync(join(project, "node_modules"));
  symlinkSync(root, join(project, "node_modules/latchlog"));
  for (const name of ["express", "xstate", "zod"])
    symlinkSync(join(root, "node_modules", name), join(project, "node_modules", name));
  return project;
}

async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

/** Runs a script with the variables and the working folder that the last finished script left. */
function startShell(project: string, script: string) {
  const lines = [
    "exec 2>&1",
    "set -ae",
    ". ./variables",
    'cd "$PWD"',
    script,
    `export -p > '${project}/variables'`,
  ];
  const { NATS_SERVER_BIN, PATH } = process.env;
  const child = spawn("bash", ["-c", lines.join("\n")], {
    cwd: project,
    env: { NATS_SERVER_BIN, PATH: `${dirname(process.execPath)}:${PATH}` },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const shell = {
    output: "",
    ended: once(child, "close").then(([code]) => code),
    interrupt() {
      child.kill("SIGINT");
      return shell.ended;
    },
  };
  child.stdout.setEncoding("utf8").on("data", (text) => {
    shell.output += text;
  });
  cleanUp(shell.interrupt);
  return shell;
}

test.for(docPages.filter((page) => page.startsWith("docs/tutorials/")))(
  "%s works as written",
  { timeout: 240_000 },
  async (page) => {
    const text = readFileSync(join(root, page), "utf8").replaceAll("3000", String(await freePort()));
    const steps = Array.from(text.matchAll(stepPattern));
    // A code block outside every step would go untested.
    expect(steps.flatMap(([step]) => step.match(/^```\w+/gm) ?? [])).toEqual(text.match(/^```\w+/gm));

    const project = installedProject();
    const folder = join(project, /^cd (.*)/m.exec(text)[1]);
    writeFileSync(join(project, "variables"), "");
    const running: ReturnType<typeof startShell>[] = [];

    for (const { groups } of steps) {
      const { name, source, script, shown } = groups;
      // Calling the program directly saves starting npx for each command.
      const command = script
        ?.replace("latchlog serve", "latchlog serve --http-port 0")
        .replaceAll("npx latchlog", `node '${bin}'`);
      if (name !== undefined) writeFileSync(join(folder, name), source);
      else if (script === undefined) {
        for (const shell of running.splice(0).reverse()) expect(await shell.interrupt()).toBe(0);
      } else if (keepsRunning.test(script)) {
        const shell = startShell(project, `exec ${command}`);
        running.push(shell);
        await expect.poll(() => shell.output).toMatch(patternOf(shown));
      } else {
        const shell = startShell(project, command);
        const code = await shell.ended;
        // Some commands are meant to fail, so one whose output is shown is checked by that alone.
        if (shown === undefined) expect(code, `${script}${shell.output}`).toBe(0);
        else expect(shell.output, script).toMatch(patternOf(shown));
      }
    }
    expect(running).toEqual([]);
  },
);
