import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { vi } from "vitest";
import { spawnNats } from "../../../src/tools/embedded/server-process.js";
import { cleanUp, tempFolder } from "./servers.js";

/**
 * Starts a server as a team might configure it. `jetstream` is the inside of that block, or false for no JetStream.
 * Give other listeners the port -1, and read the ports that they got from `ports`.
 */
export async function startConfigured(config = "", jetstream: string | false = "", store = tempFolder()) {
  const folder = tempFolder();
  const file = join(folder, "nats.conf");
  const ports: { websocket?: number; leafnode?: number } = {};
  const onLog = (line: string) => {
    const [, kind, port] = /Listening for (websocket|leafnode) .*:(\d+)$/.exec(line) ?? [];
    if (kind) ports[kind] = Number(port);
  };
  const write = (port: number) =>
    writeFileSync(
      file,
      `listen: "127.0.0.1:${port}"\nports_file_dir: "${folder}"\n${config}\n` +
        (jetstream === false ? "" : `jetstream { store_dir: "${store}"\n${jetstream} }`),
    );
  const start = () => spawnNats(["--config", file], { sharesProcessGroup: true, onLog });
  write(-1);
  let server = await start();
  cleanUp(() => server.stop());
  const { url, port } = server;
  return {
    url,
    port,
    ports,
    monitorUrl: (): Promise<string> =>
      vi.waitFor(() => {
        const name = readdirSync(folder).find((each) => each.endsWith(".ports"));
        return JSON.parse(readFileSync(join(folder, name), "utf8")).monitoring[0];
      }, 30_000),
    async restart() {
      await server.stop();
      write(port);
      server = await start();
    },
  };
}
