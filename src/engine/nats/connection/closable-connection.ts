import { once } from "node:events";
import { createConnection, type Socket } from "node:net";
import {
  ClosedConnectionError,
  connect as connectWithLibrary,
  type NatsConnection,
  NatsConnectionImpl,
  type NodeConnectionOptions,
} from "@nats-io/transport-node";
import { NodeTransport } from "@nats-io/transport-node/lib/node_transport.js";
import { ignore } from "../../base/errors.js";

/** Opens one connection's sockets. The library makes one attempt to connect at a time, so only the last is kept. */
class Dialer {
  private socket: Socket | undefined;
  private isClosed = false;

  dial(host: string, port: number): Socket {
    // After a close, the library still tries the rest of a server's addresses, and would stay connected to one.
    if (this.isClosed) throw new ClosedConnectionError();
    // The library learns of an error through listeners of its own, but it removes them between steps.
    this.socket = createConnection({ host, port, noDelay: true }).on("error", ignore);
    return this.socket;
  }

  close(): void {
    this.isClosed = true;
    this.socket?.destroy();
  }
}

interface DialerOptions extends NodeConnectionOptions {
  readonly dialer?: Dialer;
}

/**
 * Connects as the NATS library's `connect` does, but leaves no socket or timer after a failure or a `close()`.
 *
 * The library closes a socket only once the server has greeted it. A frozen server accepts connections and never
 * greets them, so an unfinished attempt to connect or reconnect would keep the process alive for ever.
 */
export async function connect(options: NodeConnectionOptions): Promise<NatsConnection> {
  const dialer = new Dialer();
  const withDialer: DialerOptions = { ...options, dialer };
  try {
    const nats = await connectWithLibrary(withDialer);
    void nats.closed().then(() => {
      dialer.close();
      // The library accepts requests while it is closing, and would leave them to wait for their timeouts.
      if (nats instanceof NatsConnectionImpl) nats.protocol.muxSubscriptions.close();
    });
    return nats;
  } catch (error) {
    dialer.close();
    throw error;
  }
}

// A subclass of the transport would not do. The library has one transport factory for the whole process, and every
// call to its `connect` resets it. Connections that have no dialer, such as the application's own, are unaffected.
const connectTransport = NodeTransport.prototype.connect;
NodeTransport.prototype.connect = async function (server, options: DialerOptions): Promise<void> {
  const socket = options.dialer?.dial(server.hostname, server.port);
  if (socket) {
    // The transport starts TLS-first on `socket`, and gets the socket for any other connection from `dial`.
    this.socket = socket;
    this.dial = () => once(socket, "connect").then(() => socket);
  }
  return connectTransport.call(this, server, options);
};
