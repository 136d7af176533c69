import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { nkeys } from "@nats-io/transport-node";
import { expect, test } from "vitest";
import { access, clientBased } from "../../src/actors/shared/groups.js";
import { renderAccounts } from "../../src/tools/embedded/accounts.js";
import { natsFolder } from "../infra/secured.js";
import { runCli } from "../support/cli.js";
import { tempFolder } from "../support/nats/servers.js";

const read = (name: string) => readFileSync(join(natsFolder, name), "utf8");

test("accounts.conf matches callers.json, even if that is saved as UTF-16 with CRLF", async () => {
  const file = join(tempFolder(), "callers.json");
  writeFileSync(file, `\uFEFF${read("callers.json").replaceAll("\n", "\r\n")}`, "utf16le");
  expect(await runCli(["nats-config", file])).toMatchObject({ code: 0, stdout: read("accounts.conf") });
});

test("the compose file passes every variable that the configuration names", () => {
  const config = ["cluster.conf", "node.conf", "accounts.conf"].map(read).join("\n");
  const passed = read("../compose.yaml").match(/\bNATS_\w+(?=: )/g);
  expect(new Set(passed)).toEqual(new Set(config.match(/(?<=\$)NATS_\w+/g)));
});

test("a sharded group is readable in each region, in the namespace that is named", () => {
  const plan = {
    namespace: "auth",
    regions: ["eu", "us"],
    homeRegion: "us",
    callers: { a: { reads: ["client-based"] } },
  };
  const logs = renderAccounts(plan, [access, clientBased]).match(/\w+_log_[\w-]+/g);
  expect(new Set(logs)).toEqual(new Set(["auth_log_1_client-based_eu", "auth_log_1_client-based_us"]));
});

const seed = Buffer.from(nkeys.createUser().getSeed()).toString();

test.each([
  [{ "a.>": { reads: [] } }, /callers\["a.>"\]/],
  [{ Host: { reads: [] } }, /would share NATS_HOST_PASSWORD/],
  [{ "a-b": { reads: [] }, a_b: { reads: [] } }, /would share NATS_A_B_PASSWORD/],
  [{ a: { reads: ["acess"] } }, /no group "acess"; there are access/],
  [{ a: { reads: "all" } }, /callers.a.reads: expected a list of groups/],
  [{ a: { reads: [], nkey: seed } }, /never its seed$/],
])("callers that cannot be given accounts are refused: %#", (callers, why) => {
  expect(() => renderAccounts({ callers }, [access])).toThrow(why);
});
