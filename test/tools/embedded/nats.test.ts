import { expect, test } from "vitest";
import { startTestNats } from "../../support/nats/servers.js";

test("the server reports that it syncs every write", async () => {
  const log = [];
  await startTestNats({ extraConfig: 'http: "127.0.0.1:-1"', onLog: (line) => log.push(line) });
  const [, address] = /http monitor on (127\.0\.0\.1:\d+)/.exec(log.join("\n"));
  const { config } = await (await fetch(`http://${address}/jsz`)).json();
  expect(config.sync_always).toBe(true);
});

test("names a port that is taken", async () => {
  const { port } = await startTestNats();
  await expect(startTestNats({ port })).rejects.toThrow(`port ${port} of 127.0.0.1: another program has it`);
});

test.each([-1, 65_536, 1.5, Number.NaN])("refuses port %s", (port) =>
  expect(startTestNats({ port })).rejects.toMatchObject({ code: "invalid_option" }),
);
