// The package as its users get it: installed outside the checkout, with dependencies from the registry.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import manifest from "../../package.json" with { type: "json" };
import { root } from "../support/cli.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

/** Omits variables that would let the checkout, or the npm that runs the tests, stand in for the package. */
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) =>
        !/^(LATCHLOG_|NATS_SERVER_BIN$|NODE_PATH$|npm_(?!config_)|npm_config_local_prefix$)/.test(name),
    ),
  ),
  PATH: process.env.PATH.split(":")
    .filter((folder) => !folder.startsWith(root))
    .join(":"),
};

async function run(cwd: string, program: string, ...args: string[]): Promise<string> {
  const { stdout } = await promisify(execFile)(program, args, { cwd, env }).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`);
  });
  return stdout;
}

async function tarball(): Promise<string> {
  const folder = tempFolder();
  const [{ filename }] = JSON.parse(await run(root, "npm", "pack", "--json", "--pack-destination", folder));
  return join(folder, filename);
}

/** Returns a git URL for a copy of the working tree, including uncommitted changes but not build output. */
async function gitUrl(): Promise<string> {
  const folder = tempFolder();
  cpSync(root, folder, {
    recursive: true,
    filter: (path) => ![".git", "node_modules"].includes(basename(path)),
  });
  await run(folder, "git", "init", "--quiet");
  await run(folder, "git", "add", "--all");
  const author = ["-c", "user.name=Test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"];
  await run(folder, "git", ...author, "commit", "--quiet", "--message", "The working tree");
  return `git+${pathToFileURL(folder)}`;
}

/**
 * Resolves to the server's start-up output. `npx` does not forward signals, so clean-up signals its process
 * group.
 */
async function npxServe(cwd: string) {
  const args = ["--no", "latchlog", "serve", "--json", "--http-port", "0"];
  const child = spawn("npx", args, { cwd, env, detached: true, stdio: ["ignore", "pipe", "inherit"] });
  const closed = once(child, "close");
  cleanUp(() => child.exitCode === null && process.kill(-child.pid, "SIGTERM") && closed);
  const failed = closed.then(([code]) => Promise.reject(new Error(`latchlog serve ended with ${code}`)));
  return JSON.parse((await Promise.race([once(child.stdout, "data"), failed]))[0]);
}

test.for([tarball, gitUrl].map((source) => ({ source, name: source.name })))(
  "installed from its $name, it serves, and a TypeScript program uses it",
  { timeout: 400_000 },
  async ({ source }) => {
    const project = tempFolder();
    const write = (name: string, text: string) => writeFileSync(join(project, name), text);
    write("package.json", JSON.stringify({ private: true, type: "module" }));
    await run(project, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", await source());
    const frameworks = Object.keys(manifest.peerDependencies).filter((name) => !manifest.dependencies[name]);
    expect(frameworks.filter((name) => existsSync(join(project, "node_modules", name)))).toEqual([]);

    // Emit declarations, because a library that exports an actor has to name its type.
    write("first.ts", /^```js\n(.*?)^```/ms.exec(readFileSync(join(root, "README.md"), "utf8"))[1]);
    for (const path of [
      "examples/identity-directory.ts",
      "examples/invitation.ts",
      "test/docs/invitation.ts",
    ])
      cpSync(join(root, path), join(project, path));
    const typeRoots = [join(root, "node_modules/@types")];
    const compilerOptions = {
      strict: true,
      module: "nodenext",
      declaration: true,
      types: ["node"],
      typeRoots,
    };
    write("tsconfig.json", JSON.stringify({ compilerOptions }));
    await run(project, join(root, "node_modules/.bin/tsc"));

    const { httpUrl } = await npxServe(project);
    for (const path of ["health", "console", "console/scripts/main.js", "console/styles/base.css"])
      expect((await fetch(`${httpUrl}/${path}`)).status, path).toBe(200);
    expect(await run(project, "node", "first.js")).toBe("true\n{ valid: false, reason: 'revoked' }\ntrue\n");
    // The index is a process of its own, with a native library.
    const found = await run(project, "npx", "--no", "latchlog", "audit", "query", "--action", "apiKey");
    expect(found).toMatch(/apiKey\.revoke .*\n.*apiKey\.create /);
  },
);
