// Runs the simplest successful use of each subcommand and route in surface.txt.
import { beforeAll, expect, test } from "vitest";
import { callCli } from "../support/cli.js";
import { linesUnder } from "./listing.js";
import { routes } from "./routes.js";
import { type ServerFixture, startServerFixture } from "./server-fixture.js";
import { subcommands } from "./subcommands.js";

function namesUnder(title: string, name: RegExp): string[] {
  return [...new Set(linesUnder(title).flatMap((line) => line.match(name)?.[0] ?? []))];
}

const listedSubcommands = namesUnder("command line", /^latchlog( [a-z][\w-]*)*/);
const listedRoutes = namesUnder("HTTP", /^\S+ \S+/);

let fixture: ServerFixture;
beforeAll(async () => {
  fixture = await startServerFixture();
});

test("every subcommand and route has a case, and there are no other cases", () => {
  expect(Object.keys(subcommands).sort()).toEqual(listedSubcommands.toSorted());
  expect(Object.keys(routes).sort()).toEqual(listedRoutes.toSorted());
});

// The calls take their subcommand or route from the listing, so a case cannot call another instead. They throw
// on a failure without using `expect`, so a case passes only if it makes an assertion of its own.

test.each(listedSubcommands)("%s", async (name) => {
  expect.hasAssertions();
  let called = false;
  await subcommands[name](async (args = [], { start = callCli, ...options } = {}) => {
    const words = [...name.split(" ").slice(1), ...args];
    const { code, stdout, stderr } = await start(words, { cwd: fixture.cwd, ...options });
    if (code !== 0) throw new Error(`${name} exited with ${code}: ${stdout}${stderr}`);
    called = true;
    return stdout;
  }, fixture);
  if (!called) throw new Error(`the case never ran ${name}`);
});

test.each(listedRoutes)("%s", async (name) => {
  expect.hasAssertions();
  const [path, method] = name.split(" ");
  let called = false;
  await routes[name](async ({ param = "", query, bearer, body } = {}) => {
    const url = new URL(path.replace(/\{\w+\}/, param), fixture.server.httpUrl);
    url.search = String(new URLSearchParams(query));
    const token = path.startsWith("/admin/") ? fixture.adminToken : bearer;
    const response = await fetch(url, {
      method,
      headers: token === undefined ? {} : { Authorization: `Bearer ${token}` },
      body: typeof body === "object" ? JSON.stringify(body) : body,
    });
    if (!response.ok) throw new Error(`${name} answered ${response.status}: ${await response.text()}`);
    called = true;
    return response;
  }, fixture);
  if (!called) throw new Error(`the case never requested ${name}`);
});
