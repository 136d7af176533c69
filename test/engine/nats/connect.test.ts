import { expect, test, vi } from "vitest";
import { connectNats } from "../../../src/engine/nats/connection/connect.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";
import { openProxy } from "../../support/nats/tcp-proxy.js";

test("reconnection is not delayed when the clock was ahead at the last connection and has been corrected", async () => {
  const proxy = await openProxy(await startTestNats());
  cleanUp(proxy.close);
  const ahead = vi.spyOn(Date, "now").mockReturnValue(Date.now() + 86_400_000);
  const nats = await connectNats({ servers: proxy.url }, { name: "test" }).finally(() => ahead.mockRestore());
  cleanUp(() => nats.close());
  const before = nats.info.client_id;
  proxy.cut();
  await expect.poll(() => nats.info?.client_id).toBeGreaterThan(before);
});

// Each piece that could be mistaken for an address is a loopback address, so a failure looks nothing up.
test.each([
  "nats://127.0.0.1:1/x9==@127.0.0.1:2",
  "nats://127.0.0.1:1#rest@127.0.0.1:2",
  "ws://127.0.0.1:1?rest@127.0.0.1:2",
  "nats://127.0.0.1:1,rest@127.0.0.1:2",
  "127.0.0.1:1 rest@127.0.0.1:2",
  "nats://user:p@127.0.0.1:1,rest@127.0.0.1:2",
  "nats://user:pass/rest@127.0.0.1:2",
])("a login that is not percent-encoded is refused without being shown: %s", async (servers) => {
  const error = await connectNats({ servers }, { name: "test" }).catch((error) => error);
  expect(error).toMatchObject({ code: "invalid_option", message: expect.stringContaining("percent-encode") });
  expect(error.message).not.toMatch(/127|rest|x9/);
});

test.each([
  ["u:p%2C@127.0.0.1:1,u:p%2C@127.0.0.1:2"],
  ["nats://127.0.0.1:1,nats://u:p@127.0.0.1:2"],
  [["127.0.0.1:1", "u:p@127.0.0.1:2"]],
])("a list with logins is accepted: %s", async (servers) => {
  await expect(connectNats({ servers }, { name: "test" })).rejects.toThrow("at 127.0.0.1:1, 127.0.0.1:2 (");
});
