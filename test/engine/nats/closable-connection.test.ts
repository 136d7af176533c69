import { subscribe, unsubscribe } from "node:diagnostics_channel";
import dns from "node:dns";
import { once } from "node:events";
import { createServer, type Socket } from "node:net";
import { beforeAll, expect, test, vi } from "vitest";
import { ignore } from "../../../src/engine/base/errors.js";
import { systemRuntime } from "../../../src/engine/base/system-runtime.js";
import { connect } from "../../../src/engine/nats/connection/closable-connection.js";
import { StreamReader } from "../../../src/engine/nats/stream-reader.js";
import { cleanUp, connectTo, jetStreamWith, startTestNats } from "../../support/nats/servers.js";

let url: string;
beforeAll(async () => {
  ({ url } = await startTestNats());
});

/** A server that sends `greeting` and nothing more. With no greeting, it behaves as a frozen NATS does. */
async function stalledServer(greeting = "") {
  const accepted: Socket[] = [];
  const server = createServer((socket) => {
    accepted.push(socket);
    socket.on("error", ignore).resume().write(greeting);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  cleanUp(() => {
    for (const socket of accepted) socket.destroy();
    server.close();
  });
  return { address: `127.0.0.1:${server.address().port}`, accepted };
}

const info = (fields: object) => `INFO ${JSON.stringify({ version: "2.14.0", ...fields })}\r\n`;
const isClosed = ({ closed }: Socket) => closed;

test.each([
  ["the greeting", "", undefined],
  ["the answer to its login", info({}), undefined],
  ["the TLS handshake", info({ tls_required: true }), {}],
  ["a TLS-first handshake", "", { handshakeFirst: true }],
])("a first connection that times out waiting for %s leaves no socket", async (_, greeting, tls) => {
  const { address, accepted } = await stalledServer(greeting);
  await expect(connect({ servers: address, tls, timeout: 100 })).rejects.toThrow("timeout");
  await expect.poll(() => accepted.map(isClosed)).toEqual([true]);
});

/** Connects to the real server, and makes the connection reconnect to `address`. */
async function reconnectTo(address: string) {
  const nats = await connect({ servers: url, reconnectTimeWait: 1, reconnectJitter: 0 });
  // The application's own connection resets the library's transport factory.
  await connectTo(url);
  nats.setServers([address]);
  await nats.reconnect();
  return nats;
}

test.each([
  ["the greeting", ""],
  ["the answer to its login", info({})],
  ["the TLS handshake", info({ tls_required: true })],
])("closing while a reconnect waits for %s leaves no socket", async (_, greeting) => {
  const { address, accepted } = await stalledServer(greeting);
  const nats = await reconnectTo(address);
  await expect.poll(() => accepted.some(({ bytesRead }) => bytesRead > 0 || greeting === "")).toBe(true);
  await nats.close();
  await expect.poll(() => accepted.map(isClosed)).toEqual([true]);
});

test("closing while a reconnect waits for TCP leaves no socket", async () => {
  const nats = await reconnectTo((await stalledServer()).address);
  const { socket } = await new Promise<{ socket: Socket }>((resolve) => {
    subscribe("net.client.socket", resolve);
    cleanUp(() => unsubscribe("net.client.socket", resolve));
  });
  expect(socket.connecting).toBe(true);
  await nats.close();
  await expect.poll(() => socket.destroyed).toBe(true);
});

test("closing while a reconnect looks up the server's name opens no socket", async () => {
  const lookup = vi.spyOn(dns, "lookup").mockImplementation(ignore);
  cleanUp(() => lookup.mockRestore());
  const nats = await reconnectTo(`localhost:${new URL(url).port}`);
  await expect.poll(() => lookup).toHaveBeenCalled();
  await nats.close();
  const onSocket = vi.fn();
  subscribe("net.client.socket", onSocket);
  cleanUp(() => unsubscribe("net.client.socket", onSocket));
  lookup.mock.lastCall.at(-1)(null, [{ address: "127.0.0.1" }]);
  await systemRuntime.nextTurn();
  expect(onSocket).not.toHaveBeenCalled();
});

test("a request that is made during the close fails, and does not wait for its timeout", async () => {
  const nats = await connect({ servers: url });
  // A status listener, which every `JetStream` has, makes the library's close take several steps.
  void (async () => {
    for await (const _ of nats.status());
  })();
  nats.subscribe("silent");
  const closing = nats.close();
  await expect(nats.request("silent", "", { timeout: 3_600_000 })).rejects.toThrow("closed");
  await closing;
});

test("closing the connection ends a read that is waiting for messages", async () => {
  // These timers never fire.
  const setTimeout = vi.fn(() => ({ cancel: ignore }));
  const js = await jetStreamWith(url, {
    ...systemRuntime,
    setTimeout,
  });
  await js.manager.streams.add({ name: "idle", subjects: ["idle"] });
  const reader = new StreamReader(js, { stream: "idle", subject: "idle" }, 0);
  const reading = expect(reader.next()).rejects.toMatchObject({ code: "closed" });
  await expect.poll(() => setTimeout).toHaveBeenCalled();
  await js.nats.close();
  await reading;
});
