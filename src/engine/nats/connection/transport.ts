// Extends the NATS library's Node transport with WebSocket, and with certificates for IP addresses.
//
// The library keeps one transport factory for the whole process, and each of its `connect` functions replaces that
// factory. With its own WebSocket transport, a TCP connection in the same process would therefore reconnect over
// WebSocket, or the reverse. So this wraps a method of the Node transport, for Latchlog's connections only.
import { isIPv6, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { checkServerIdentity, type ConnectionOptions as TlsOptions } from "node:tls";
import type { NodeConnectionOptions } from "@nats-io/transport-node";
import { NodeTransport } from "@nats-io/transport-node/lib/node_transport.js";
import { invariant } from "../../base/errors.js";

interface TransportOptions extends NodeConnectionOptions {
  /** Marks a connection as Latchlog's. */
  readonly latchlog?: {
    /** Opens a WebSocket on a socket that is connected, and that for `wss://` is already encrypted. */
    readonly upgrade: ((socket: Socket, hostname: string, port: number) => Promise<Duplex>) | undefined;
  };
}

/** The host and port of a server's URL. */
export function addressOf({ protocol, host, port }: URL): string {
  const defaultPort = { "ws:": 80, "wss:": 443 }[protocol];
  return port === "" && defaultPort ? `${host}:${defaultPort}` : host;
}

/** The options that turn this file's extensions on. The `ws` package is loaded only if there are WebSocket URLs. */
export async function transportOptions(webSocketUrls: readonly URL[]): Promise<TransportOptions> {
  if (webSocketUrls.length === 0) return { latchlog: { upgrade: undefined } };
  const { openWebSocket } = await import("./websocket.js");
  const upgrade = (socket: Socket, hostname: string, port: number): Promise<Duplex> => {
    const address = `${isIPv6(hostname) ? `[${hostname}]` : hostname}:${port}`;
    const url = webSocketUrls.find((each) => addressOf(each) === address);
    invariant(url, "a WebSocket connection goes only to the servers that were listed");
    // Leave out the URL's login, which is for NATS and not for HTTP.
    return openWebSocket(new URL(`${url.origin}${url.pathname}${url.search}`), socket);
  };
  return { latchlog: { upgrade } };
}

const { connect, peekInfo } = NodeTransport.prototype;

NodeTransport.prototype.connect = function (server, options: TransportOptions): Promise<void> {
  const { latchlog, tls } = options;
  if (latchlog === undefined) return connect.call(this, server, options);
  // The transport calls this once it has a socket, to read the server's greeting. It may start TLS afterwards.
  this.peekInfo = async () => {
    const { upgrade } = latchlog;
    // From here on, the transport uses its socket only as a stream.
    if (upgrade)
      Object.assign(this, {
        socket: await upgrade(this.socket, server.tlsName || server.hostname, server.port),
      });
    this.options = { ...options, tls: { ...tls, ...identityCheck(server.hostname) } };
    const greeting = await peekInfo.call(this);
    if (!upgrade && !tls?.handshakeFirst) return greeting;
    // TLS has been settled before the greeting, possibly with a proxy that the server knows nothing about.
    return { ...greeting, tls_required: false, tls_available: tls?.handshakeFirst === true };
  };
  return connect.call(this, server, options);
};

/**
 * Checks the certificate against `address` if the server has no name. The library would check it against
 * `localhost`, which is right only for this machine's own address.
 */
function identityCheck(address: string): Pick<TlsOptions, "host" | "checkServerIdentity"> {
  return {
    host: address,
    checkServerIdentity(name, certificate) {
      const mismatch = checkServerIdentity(name, certificate);
      const isLocalhost = name === "127.0.0.1" || name === "::1";
      return isLocalhost && !checkServerIdentity("localhost", certificate) ? undefined : mismatch;
    },
  };
}
