import http from "node:http";
import https from "node:https";
import { isIP, type LookupFunction } from "node:net";
import type { DeliveryOutcome } from "../../actors/webhooks/transport.js";
import { invariant } from "../../engine/base/errors.js";

export type EndpointResponse = Pick<DeliveryOutcome, "status" | "error" | "retryAfterMs">;

/** An answer's body means nothing. A short one is read, so that the connection can be used again. */
const maxBodyBytes = 64 * 1024;

/** Connections to one URL, at addresses that have been judged. It follows no redirect and uses no proxy. */
export class EndpointConnection {
  private readonly protocol: typeof http | typeof https;
  private readonly agent: http.Agent;

  constructor(
    private readonly url: URL,
    addresses: readonly string[],
  ) {
    this.protocol = url.protocol === "https:" ? https : http;
    this.agent = new this.protocol.Agent({ keepAlive: true, lookup: pinnedTo(addresses) });
  }

  /** It never rejects. */
  post(headers: Record<string, string>, body: string, timeoutMs: number): Promise<EndpointResponse> {
    return new Promise((resolve) => {
      let result: EndpointResponse | undefined;
      const request = this.protocol.request(this.url, { method: "POST", agent: this.agent, headers });
      const timer = setTimeout(() => {
        result ??= { error: "timeout" };
        request.destroy();
      }, timeoutMs);
      request.on("response", (response) => {
        result = { status: response.statusCode, retryAfterMs: retryAfterMs(response.headers["retry-after"]) };
        let bytes = 0;
        response.on("data", ({ length }: Buffer) => {
          bytes += length;
          if (bytes > maxBodyBytes) request.destroy();
        });
      });
      request.on("error", (error) => {
        result ??= { error: causeOf(error) };
      });
      request.on("close", () => {
        clearTimeout(timer);
        resolve(result ?? { error: "ECONNRESET" });
      });
      request.end(body);
    });
  }

  close(): void {
    this.agent.destroy();
  }
}

/** The code alone. A message may hold an address of the hosts' network, or text of the endpoint's choosing. */
export function causeOf(error: unknown): string {
  return error instanceof Error && "code" in error ? String(error.code).slice(0, 64) : "failed";
}

/** Seconds, or an HTTP date (RFC 9110, section 10.2.3). */
export function retryAfterMs(header = "", now = Date.now()): number | undefined {
  if (/^\d+$/.test(header)) return Number(header.slice(0, 12)) * 1000;
  // The oldest of the three forms names no zone, and `Date.parse` would take it for local time.
  const date = /^[A-Z][a-z]{2,8},? /.test(header)
    ? Date.parse(header.replace(/( GMT)?$/, " GMT"))
    : Number.NaN;
  return date > now ? date - now : undefined;
}

function pinnedTo(addresses: readonly string[]): LookupFunction {
  const all = addresses.map((address) => ({ address, family: isIP(address) }));
  const [first] = all;
  invariant(first, "an endpoint has at least one permitted address");
  // Not at once: a connection that fails at once would otherwise do so before anything listens for its error.
  return (_name, options, callback) =>
    setImmediate(() => (options.all ? callback(null, all) : callback(null, first.address, first.family)));
}
