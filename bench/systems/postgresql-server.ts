import { execFileSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { chownSync, existsSync, readdirSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { freePort, type Workspace } from "../harness/workspace.js";
import { Unavailable } from "./system.js";

const install = "apt-get install postgresql";

const settings = {
  listen_addresses: "127.0.0.1",
  unix_socket_directories: "",
  // Both are defaults, spelled out because the comparison rests on them.
  fsync: "on",
  synchronous_commit: "on",
  // Room for all the data, and no checkpoint forced in the middle of a round.
  shared_buffers: "512MB",
  max_wal_size: "4GB",
};

/** Starts a new cluster. */
export async function startPostgres(workspace: Workspace): Promise<{ url: string; version: string }> {
  const programs = findPrograms();
  const { folder } = workspace;
  // PostgreSQL refuses to run as root.
  const user = process.getuid?.() === 0 ? postgresUser() : undefined;
  if (user) chownSync(folder, user.uid, user.gid);

  const password = randomUUID();
  writeFileSync(join(folder, "password"), password, { mode: 0o600 });
  if (user) chownSync(join(folder, "password"), user.uid, user.gid);
  const login = ["--username=bench", "--pwfile=password", "--auth=scram-sha-256"];
  execFileSync(join(programs, "initdb"), ["--pgdata=data", "--no-locale", "--encoding=UTF8", ...login], {
    ...user,
    cwd: folder,
  });

  const port = await freePort();
  const flags = Object.entries({ ...settings, port }).map(([name, value]) => `--${name}=${value}`);
  const postgres = join(programs, "postgres");
  await workspace.serve(postgres, ["-D", "data", ...flags], /ready to accept connections/, user);
  const version = execFileSync(postgres, ["--version"], { encoding: "utf8" }).split(/\s/)[2];
  return {
    url: `postgresql://bench:${password}@127.0.0.1:${port}/postgres`,
    version: `PostgreSQL ${version}`,
  };
}

/** Debian keeps the server's programs off the PATH, in a folder for each version. */
function findPrograms(): string {
  const debian = "/usr/lib/postgresql";
  const versions = existsSync(debian) ? readdirSync(debian).sort((a, b) => Number(b) - Number(a)) : [];
  const folders = [
    ...(process.env.PATH ?? "").split(delimiter),
    ...versions.map((version) => join(debian, version, "bin")),
  ];
  const found = folders.find((folder) =>
    ["initdb", "postgres"].every((name) => existsSync(join(folder, name))),
  );
  if (!found) throw new Unavailable("The PostgreSQL server", install);
  return found;
}

function postgresUser(): { uid: number; gid: number } {
  const id = (flag: string): number => Number(execFileSync("id", [flag, "postgres"], { stdio: "pipe" }));
  try {
    return { uid: id("-u"), gid: id("-g") };
  } catch {
    throw new Unavailable("The postgres user, which root needs to run PostgreSQL,", install);
  }
}
