import http from "node:http";
import https from "node:https";
import { isIP, type LookupFunction } from "node:net";
import type { DeliveryOutcome } from "../../actors/webhooks/transport.js";
import { invariant } from "../../engine/base/errors.js";

export type EndpointResponse = Pick<DeliveryOutcome, "status" | "error" | "retryAfterMs">;

/** The response body is ignored. Up to this much is still read, so that the connection can be reused. */
const maxBodyBytes = 64 * 1024;

/**
 * A pool of keep-alive connections to one webhook URL. It connects only to the addresses that it is given,
 * follows no redirects and uses no proxy.
 */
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

  /** Posts one request. It never rejects: a failure is returned in `error`. */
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

/** Returns only the error's code. Its message could contain an internal address, or text that the endpoint chose. */
export function causeOf(error: unknown): string {
  return error instanceof Error && "code" in error ? String(error.code).slice(0, 64) : "failed";
}

/** Parses a `Retry-After` header, which holds either seconds or an HTTP date (RFC 9110, section 10.2.3). */
export function retryAfterMs(header = "", now = Date.now()): number | undefined {
  if (/^\d+$/.test(header)) return Number(header.slice(0, 12)) * 1000;
  // Append GMT, because the asctime format has no zone and `Date.parse` would read it as local time.
  const date = /^[A-Z][a-z]{2,8},? /.test(header)
    ? Date.parse(header.replace(/( GMT)?$/, " GMT"))
    : Number.NaN;
  return date > now ? date - now : undefined;
}

function pinnedTo(addresses: readonly string[]): LookupFunction {
  const all = addresses.map((address) => ({ address, family: isIP(address) }));
  const [first] = all;
  invariant(first, "an endpoint has at least one permitted address");
  // Call back asynchronously. Otherwise a connection could fail before its error listener has been added.
  return (_name, options, callback) =>
    setImmediate(() => (options.all ? callback(null, all) : callback(null, first.address, first.family)));
}
