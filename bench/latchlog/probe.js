// Preloaded into a host, so that the benchmark can read its gauges. It does nothing until it is asked.
import { gauges } from "../harness/gauges.js";

process.on(
  "message",
  async (/** @type {{ id: number, method: keyof typeof gauges, args: [string] }} */ request) => {
    const { id, method, args } = request;
    process.send?.({ id, result: await gauges[method](...args) });
  },
);
process.on("disconnect", () => process.exit(1));
process.channel?.unref();
