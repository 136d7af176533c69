import { createRequire } from "node:module";
import { join } from "node:path";
import { Pool } from "undici";
import { freePort, type Workspace } from "../harness/workspace.js";
import { caller, keyIndexes, nextVerifier, type RunningSystem, type Stored, Unavailable } from "./system.js";

// Measured on 2 cores: 1 to 4 objects perform alike, and 25% better than 8. workerd runs them all on one thread.
const objectCount = 2;
const connections = 256;

export async function start(workspace: Workspace): Promise<RunningSystem> {
  const address = `127.0.0.1:${await freePort()}`;
  const config = join(import.meta.dirname, "durable-objects.capnp");
  const flags = [
    `--socket-addr=http=${address}`,
    `--directory-path=disk=${workspace.folder}`,
    "--control-fd=1",
  ];
  await workspace.serve(findWorkerd(), ["serve", config, ...flags], /"event":"listen"/);

  const pool = new Pool(`http://${address}`, { connections, keepAliveTimeout: 600_000 });
  const call = async <Answer>(object: number, method: string, input: unknown): Promise<Answer> => {
    const path = `/${object}/${method}`;
    const { statusCode, body } = await pool.request({ method: "POST", path, body: JSON.stringify(input) });
    const text = await body.text();
    if (statusCode !== 200) throw new Error(`workerd answered ${path} with ${statusCode}: ${text}`);
    return JSON.parse(text);
  };

  const objects = Array.from({ length: objectCount }, (_, object) => object);
  for (const object of objects) {
    const ids = keyIndexes.filter((id) => id % objectCount === object);
    const tokens = ids.map((id) => ({ id, verifier: nextVerifier() }));
    await call(object, "create", tokens);
  }
  return {
    description: `${objectCount} SQLite-backed objects on disk, behind a Worker, ${connections} HTTP connections`,
    change: (id) => call(id % objectCount, "rotate", { id, verifier: nextVerifier(), caller }),
    async stored() {
      const totals = await Promise.all(objects.map((object) => call<Stored>(object, "totals", null)));
      const sum = (field: keyof Stored): number => totals.reduce((total, part) => total + part[field], 0);
      return { counters: sum("counters"), auditRecords: sum("auditRecords") };
    },
    stop: () => pool.close(),
  };
}

/** The package exports the path of its binary, and throws where it has none. */
function findWorkerd(): string {
  try {
    return createRequire(import.meta.url)("workerd").default;
  } catch {
    throw new Unavailable("The workerd binary for this platform", "npm ci --prefix bench --include=optional");
  }
}
