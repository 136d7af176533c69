import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

export type Direction = "toServer" | "toClient";

/**
 * Sees each chunk. It returns nothing to pass it on, other bytes to send in its place, "drop" to lose
 * it, or "cut" to lose it and drop its connection. A chunk is what TCP delivered, not one NATS message.
 */
export type Hook = (chunk: Buffer) => Buffer | "drop" | "cut" | undefined;

/**
 * A TCP proxy in front of a loopback port. It needs no test runner. A client of a cluster needs
 * `ignoreClusterUpdates`, or it learns the nodes' own addresses and reconnects past the proxy.
 */
export async function openProxy(target: { port: number }) {
  const sockets = new Set<Socket>();
  const hooks = { toServer: new Set<Hook>(), toClient: new Set<Hook>() };
  let held: (() => void)[] | undefined;

  const deliver = (step: () => void) => (held ? held.push(step) : step());

  function relay(from: Socket, to: Socket, direction: Direction): void {
    sockets.add(from);
    from.on("data", (chunk: Buffer) => {
      let bytes = chunk;
      for (const hook of [...hooks[direction]]) {
        const verdict = hook(bytes) ?? bytes;
        if (verdict === "cut") for (const socket of [from, to]) socket.destroy();
        if (typeof verdict === "string") return;
        bytes = verdict;
      }
      deliver(() => to.writable && to.write(bytes));
    });
    // A reset is followed by "close".
    from.on("error", () => {});
    from.on("close", () => {
      sockets.delete(from);
      deliver(() => to.end());
    });
  }

  const listener = createServer({ noDelay: true }, (client) => {
    const server = connect({ host: "127.0.0.1", port: target.port, noDelay: true });
    relay(client, server, "toServer");
    relay(server, client, "toClient");
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  const { port } = listener.address() as AddressInfo;

  /** Drops every connection. New ones are accepted. */
  function cut(): void {
    for (const socket of sockets) socket.destroy();
  }

  /** Adds a hook, and returns a function that removes it. */
  function intercept(direction: Direction, hook: Hook): () => void {
    hooks[direction].add(hook);
    return () => void hooks[direction].delete(hook);
  }

  /** Applies a hook until it first does something to a chunk, and resolves then. */
  function interceptOnce(direction: Direction, hook: Hook): Promise<void> {
    return new Promise((resolve) => {
      const remove = intercept(direction, (chunk) => {
        const verdict = hook(chunk);
        if (verdict === undefined) return undefined;
        remove();
        resolve();
        return verdict;
      });
    });
  }

  async function close(): Promise<void> {
    cut();
    if (listener.listening) await once(listener.close(), "close");
  }

  return {
    url: `nats://127.0.0.1:${port}`,
    port,
    cut,
    intercept,
    close,

    /** Lets nothing through, on old or new connections, and tells neither side. */
    blackhole(): void {
      held ??= [];
    },

    /** Ends a blackhole. As with TCP, what was sent meanwhile arrives, unless it was `cut()` first. */
    heal(): void {
      const steps = held ?? [];
      held = undefined;
      for (const step of steps) step();
    },

    /** Cuts the connection instead of passing on the next chunk that holds `text`. */
    cutAt: (direction: Direction, text: string) =>
      interceptOnce(direction, (chunk) => (chunk.includes(text) ? "cut" : undefined)),

    /**
     * Drops the next NATS message that contains `text` and keeps the connection open. The message must
     * lie within one chunk, as small ones on a quiet connection do.
     */
    loseMessage: (direction: Direction, text: string) =>
      interceptOnce(direction, (chunk) => withoutMessage(chunk, text)),
  };
}

export function withoutMessage(chunk: Buffer, text: string): Buffer | undefined {
  for (const header of chunk.toString("latin1").matchAll(/^H?(?:MSG|PUB) [^\r\n]* (\d+)\r\n/gm)) {
    const end = header.index + header[0].length + Number(header[1]) + "\r\n".length;
    if (end <= chunk.length && chunk.subarray(header.index, end).includes(text)) {
      return Buffer.concat([chunk.subarray(0, header.index), chunk.subarray(end)]);
    }
  }
  return undefined;
}
