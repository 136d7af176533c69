import { once } from "node:events";
import { createServer } from "node:http";
import { getRequestListener } from "@hono/node-server";
import { hasCode, LatchlogError, messageOf } from "../../engine/base/errors.js";
import type { Logger } from "../../engine/host/context.js";
import { serverLimits } from "../limits.js";

/** The warning about dropped connections is rate-limited, so that nobody can fill the log by opening connections. */
const warningIntervalMs = 60_000;

export interface HttpServer {
  readonly url: string;
  close(): Promise<void>;
}

/** Starts an HTTP server with a limit on its connections. Port 0 selects any free port. */
export async function startHttp(
  address: string,
  port: number,
  handler: (request: Request) => Response | Promise<Response>,
  logger?: Pick<Logger, "warn">,
): Promise<HttpServer> {
  // `hostname` is used when a request has no `Host` header, as in a load balancer's HTTP/1.0 health check.
  const listener = getRequestListener(handler, { hostname: "localhost", overrideGlobalObjects: false });
  const server = createServer({ maxHeaderSize: serverLimits.httpHeaderBytes }, listener);
  server.maxConnections = serverLimits.httpConnections;
  let warnedAt = -Infinity;
  server.on("drop", () => {
    if (performance.now() - warnedAt < warningIntervalMs) return;
    warnedAt = performance.now();
    logger?.warn({ limit: server.maxConnections }, "too many HTTP connections; new ones are being closed");
  });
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
