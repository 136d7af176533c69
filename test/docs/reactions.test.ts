import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { changeSharding } from "../../src/client/sharding/sharding.js";
import { version } from "../../src/index.js";
import { deploymentOn } from "../support/deployment.js";
import { readPage } from "../support/docs.js";
import { startTestNats } from "../support/nats/servers.js";
import { countFreezes } from "./count-freezes.js";

const snippetOf = (page: string, language: string) =>
  new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, "ms").exec(readPage(page))?.[1] ?? "";

test("the guides' reaction runs, and their sharding configuration is accepted", async () => {
  expect(snippetOf("reactions", "ts")).toBe(
    readFileSync(join(import.meta.dirname, "count-freezes.ts"), "utf8"),
  );
  const deployment = deploymentOn((await startTestNats()).url, { reactions: [countFreezes] });
  await deployment.host();
  const latch = await deployment.client();
  await latch.send({ actor: "subject", key: "ada", command: "freeze" });
  await expect.poll(() => latch.actor(version).get({}, { tenant: "freezes" })).toMatchObject({ version: 1 });
  const data = JSON.parse(snippetOf("sharding", "json"));
  expect(await changeSharding(latch, { command: "put", data })).toMatchObject({ generation: 2 });
});
