import { once } from "node:events";
import { createServer } from "node:http";
import { getRequestListener } from "@hono/node-server";
import { Hono } from "hono";
import { hasCode, LatchlogError, messageOf } from "../model/errors.js";

export interface HttpServer {
  readonly url: string;
  close(): Promise<void>;
}

/** `trouble` says why commands are not being served, or nothing if they are. */
export async function startHttp(
  address: string,
  port: number,
  trouble: () => string | undefined,
): Promise<HttpServer> {
  const app = new Hono()
    .get("/health", (context) => {
      const message = trouble();
      return message === undefined
        ? context.json({ ok: true })
        : context.json({ ok: false, error: { code: "unavailable", message } }, 503);
    })
    .notFound((context) =>
      context.json({ ok: false, error: { code: "not_found", message: "no such route" } }, 404),
    );
  const server = createServer(getRequestListener(app.fetch, { overrideGlobalObjects: false }));
  try {
    await once(server.listen(port, address), "listening");
  } catch (cause) {
    if (hasCode(cause, "EADDRINUSE")) {
      throw new LatchlogError(
        "port_taken",
        `the HTTP port ${port} is taken; choose another with --http-port`,
      );
    }
    throw new LatchlogError(
      "invalid_option",
      `cannot listen for HTTP on ${address}:${port}: ${messageOf(cause)}`,
      { cause },
    );
  }
  const bound = server.address();
  const host = address.includes(":") ? `[${address}]` : address;
  return {
    url: `http://${host}:${typeof bound === "object" ? bound?.port : port}`,
    async close() {
      if (!server.listening) return;
      const closed = once(server.close(), "close");
      server.closeAllConnections();
      await closed;
    },
  };
}
