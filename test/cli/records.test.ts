import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { connect, defineFamily } from "../../src/index.js";
import { callCli, jsonLines, root, serveCli } from "../support/cli.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

test("a family is served from a file, and its records are put, read, listed, audited and deleted", async () => {
  const cwd = tempFolder();
  const module = `import { defineFamily } from ${JSON.stringify(join(root, "dist/index.js"))};
    export const notes = defineFamily({ name: "notes" });`;
  writeFileSync(join(cwd, "families.mjs"), module);
  await serveCli(["--actors", "families.mjs", "--regions", "enam"], { cwd });
  const run = (line: string, input?: string | Buffer) =>
    callCli(["records", ...line.split(" ")], { cwd, input });
  const latch = await connect({ dataDir: join(cwd, ".latchlog") });
  cleanUp(() => latch.close());
  await latch.records().put(defineFamily({ name: "notes" }), ["a", 10], "\u001b[2J");

  const saved = Buffer.from('\ufeff{"text": "é"}\r\n', "utf16le");
  expect((await run('put notes ["a",9] --value - --ttl 1h', saved)).stdout).toBe("stored at revision 2\n");
  const [families, got, firstPage, secondPage, audited, ...refused] = await Promise.all([
    run("families --json"),
    run('get notes ["a",9]'),
    run("scan notes a --limit 1 --json"),
    run('scan notes a --after ["a",9]'),
    callCli(["audit", "state", "records", '["notes","a",9]', "--json"], { cwd }),
    run('put notes ["a",9] --value 1 --if-absent'),
    run("put mfa_secrets ada --value 1"),
    run("put notes b --value 1e999"),
    run("get notes [a"),
    callCli(["audit", "replay", "--actor", "records", "--key", "a"], { cwd }),
  ]);
  expect(jsonLines(families.stdout)).toContainEqual({ name: "notes", secret: false });
  expect(got.stdout).toMatch(/^value +{"text":"é"}\nrevision +2\nexpires +\d{4}-.*Z\n$/);
  expect(jsonLines(firstPage.stdout)).toMatchObject([{ key: ["a", 9] }]);
  expect(jsonLines(firstPage.stderr)).toMatchObject([{ next: ["a", 9] }]);
  expect(secondPage.stdout).toMatch(/^KEY.*\n\["a",10\] +1 +- +"\\u001b\[2J"\n$/);
  expect(JSON.parse(audited.stdout)).toMatchObject({
    key: "notes s:a n:c022000000000000",
    state: { value: { text: "é" }, revision: 2 },
  });
  expect(refused).toMatchObject([
    { code: 1, stderr: expect.stringContaining("conflict") },
    { code: 1, stderr: expect.stringContaining("only a program that has the application's key") },
    { code: 1, stderr: expect.stringContaining("invalid_value") },
    { code: 2, stderr: expect.stringContaining("a tuple in JSON") },
    { stdout: "", stderr: expect.stringContaining("entries of records have none") },
  ]);
  expect((await run('delete notes ["a",9] --if-revision 2')).stdout).toBe("deleted\n");
});
