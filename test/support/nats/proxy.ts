import { cleanUp } from "./servers.js";
import { openProxy } from "./tcp-proxy.js";

export type { Direction, Hook } from "./tcp-proxy.js";

/** A TCP proxy in front of a loopback port, closed with the test. See `openProxy`. */
export async function startProxy(target: { port: number }) {
  const proxy = await openProxy(target);
  cleanUp(proxy.close);
  return proxy;
}
