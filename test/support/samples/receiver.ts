import { once } from "node:events";
import { createServer, type IncomingHttpHeaders, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { cleanUp } from "../nats/servers.js";

export interface Received {
  readonly url: string;
  readonly headers: IncomingHttpHeaders;
  readonly body: string;
  readonly at: number;
}

/** The only addresses that hosts under test may send webhooks to. */
export const webhookAllow = ["127.0.0.1"];

/** A webhook endpoint on loopback, until the test ends. Change `answer` to have it misbehave. */
export async function startReceiver(answer = (response: ServerResponse): unknown => response.end()) {
  const server = createServer(async (request, response) => {
    const body = await text(request).catch(() => undefined);
    if (body === undefined) return;
    receiver.received.push({ url: request.url, headers: request.headers, body, at: Date.now() });
    receiver.answer(response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  cleanUp(() => {
    server.close();
    server.closeAllConnections();
  });
  const { port } = server.address() as AddressInfo;
  const receiver = {
    url: `http://127.0.0.1:${port}/hook`,
    port,
    answer,
    received: [] as Received[],
    subjects: () => receiver.received.map(({ body }) => JSON.parse(body).data.subject),
  };
  return receiver;
}

export const answering =
  (status: number, headers = {}) =>
  (response: ServerResponse) =>
    response.writeHead(status, headers).end();
