import { once } from "node:events";
import type { Socket } from "node:net";
import { Duplex } from "node:stream";
import { WebSocket } from "ws";
import { ignore } from "../../base/errors.js";

/** Makes the WebSocket handshake on a connected socket, and resolves to the bytes that its messages carry. */
export async function openWebSocket(url: URL, socket: Socket): Promise<Duplex> {
  const webSocket = new WebSocket(url, { createConnection: () => socket, perMessageDeflate: false });
  const stream = new Duplex({
    read: ignore,
    // A failed write also closes the WebSocket, and the NATS library then reconnects.
    write: (chunk: Buffer, _, done) => webSocket.send(chunk, () => done()),
    destroy(_, done) {
      webSocket.terminate();
      done(null);
    },
  });
  // Every error is followed by `close`.
  webSocket.on("error", ignore).on("close", () => stream.destroy());
  webSocket.on("message", (data) => stream.push(data));
  await once(webSocket, "open");
  return stream;
}
