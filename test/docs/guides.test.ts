import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { expect, test, vi } from "vitest";
import { readEnvFile } from "../../src/engine/base/env-file.js";
import { startTestServer } from "../../src/testing/index.js";
import { docPages, readPage } from "../support/docs.js";
import { cleanUp } from "../support/nats/servers.js";
import { webhookAllow } from "../support/samples/receiver.js";

/** Joins a guide's TypeScript blocks into one module, and turns each `value; // => expected` into an assertion. */
function programOf(guide: string): string {
  const blocks = Array.from(guide.matchAll(/^```ts\n(.*?)^```$/gms), ([, code]) => code);
  const code = blocks.join("\n").replace(/^(.*); \/\/ => (.*)$/gm, (_, value, expected) => {
    return `expect(${value}).${/^[[{]/.test(expected) ? "toMatchObject" : "toBe"}(${expected});`;
  });
  return `import { expect } from "vitest";\n${code}`;
}

/** Other tests run the code on these pages. */
const runElsewhere = ["actors", "reactions", "stored-format"];
const guides = docPages
  .map((page) => basename(page, ".md"))
  .filter((name) => readPage(name).includes("```ts") && !runElsewhere.includes(name));

test.each(guides)("the code in %s.md gives the results that the page shows", async (name) => {
  const server = await startTestServer({ webhookAllow });
  cleanUp(server.stop);
  cleanUp(vi.unstubAllEnvs);
  vi.stubEnv("OIDC_ENCRYPTION_KEY", randomBytes(32).toString("base64"));
  for (const [variable, value] of Object.entries(readEnvFile(join(server.dataDir, "env"))))
    vi.stubEnv(variable, value);
  // Within the project, so that its imports resolve.
  const folder = mkdtempSync(join(import.meta.dirname, ".guide-"));
  cleanUp(() => rmSync(folder, { recursive: true }));
  const guide = readPage(name);
  writeFileSync(join(folder, "guide.ts"), programOf(guide));

  expect.assertions(guide.match(/\/\/ =>/g).length);
  await import(join(folder, "guide.ts"));
});
