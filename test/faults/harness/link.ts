import { type Direction, type Hook, openProxy } from "../../support/nats/tcp-proxy.js";

export type Link = Awaited<ReturnType<typeof openLink>>;

const waitTimeoutMs = 5000;

/** Opens one process's network path to NATS: a proxy for each node. A fault applies to all the proxies at once. */
export async function openLink(nodes: readonly { port: number }[]) {
  const proxies = await Promise.all(nodes.map(({ port }) => openProxy({ port })));
  const onAll = (action: "cut" | "blackhole" | "heal") => () => {
    for (const proxy of proxies) proxy[action]();
  };

  return {
    nats: { servers: proxies.map(({ url }) => url), ignoreClusterUpdates: true },
    cut: onAll("cut"),
    blackhole: onAll("blackhole"),
    heal: onAll("heal"),
    watch: (hook: Hook, direction: Direction = "toServer") =>
      proxies.map((proxy) => proxy.intercept(direction, hook)),
    close: () => Promise.all(proxies.map((proxy) => proxy.close())),

    /** Drops the connections to all nodes but one, and refuses new ones until the returned function is called. */
    pinTo(index: number): () => void {
      const others = proxies.filter((_, at) => at !== index);
      const removers = others.map((proxy) => proxy.intercept("toClient", () => "cut"));
      for (const proxy of others) proxy.cut();
      return () => {
        for (const remove of removers) remove();
      };
    },

    /**
     * Calls `act` just before forwarding the next chunk that contains `text`. Resolves to false if none arrives in
     * time.
     */
    at(direction: Direction, text: string, act: () => "cut" | undefined): Promise<boolean> {
      return new Promise((resolve) => {
        const finish = (matched: boolean) => {
          for (const remove of removers) remove();
          clearTimeout(timer);
          resolve(matched);
        };
        const timer = setTimeout(finish, waitTimeoutMs, false);
        const removers = proxies.map((proxy) =>
          proxy.intercept(direction, (chunk) => {
            if (!chunk.includes(text)) return undefined;
            finish(true);
            return act();
          }),
        );
      });
    },
  };
}
