import { readFileSync } from "node:fs";
import { join } from "node:path";
import { connect, type Latch } from "../../dist/index.js";
import { type AuditPage, pageSchema } from "../../dist/tools/audit/read/page.js";
import type { Filter } from "../../dist/tools/audit/read/record.js";
import { freePort, type Workspace } from "../harness/workspace.js";
import { login } from "../latchlog/logins.js";

export const cli = join(import.meta.dirname, "../../dist/cli/main.js");
const actors = join(import.meta.dirname, "../latchlog/logins.js");

export interface AuditServer {
  size: number;
  dataDir: string;
  latch: Latch;
  get(query: Filter & { waitMs?: number }): Promise<AuditPage>;
}

/** Starts an embedded server. It builds no audit index until its first query. */
export async function startAuditServer(workspace: Workspace, size: number): Promise<AuditServer> {
  const [dataDir, port] = [join(workspace.folder, "data"), await freePort()];
  const serve = ["serve", "--data", dataDir, "--actors", actors, "--http-port", String(port)];
  await workspace.serve(process.execPath, [cli, ...serve], /is serving/);
  const token = /ADMIN_TOKEN=(\w+)/.exec(readFileSync(join(dataDir, "env"), "utf8"))?.[1];
  const latch = await connect({ dataDir, actors: [login], timeoutMs: 60_000 });
  workspace.defer(() => latch.close());
  async function get(query: object): Promise<AuditPage> {
    const search = new URLSearchParams();
    for (const [name, value] of Object.entries(query)) search.set(name, String(value));
    const headers = { authorization: `Bearer ${token}` };
    const response = await fetch(`http://127.0.0.1:${port}/admin/audit?${search}`, { headers });
    if (!response.ok) throw new Error(await response.text());
    return pageSchema.parse(await response.json());
  }
  return { size, dataDir, latch, get };
}

export async function caughtUp(server: AuditServer): Promise<void> {
  for (let page: AuditPage | undefined; page?.behind !== 0; ) {
    page = await server.get({ waitMs: 10_000 });
    if (page.problems.length > 0) throw new Error(`The index is held up: ${JSON.stringify(page.problems)}`);
  }
}
