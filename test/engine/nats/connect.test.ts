import { expect, test, vi } from "vitest";
import { connectNats } from "../../../src/engine/nats/connect.js";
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
