import pg from "pg";
import type { Workspace } from "../harness/workspace.js";
import { startPostgres } from "./postgresql-server.js";
import { caller, keyCount, nextVerifier, type RunningSystem, type Stored } from "./system.js";

// Measured on 2 cores: 4 to 32 pipelined connections perform alike, and a third better than the best plain pool.
const connectionCount = 8;

type Connection = { client: pg.Client; inFlight: number };

// Free space in each page lets an update stay in place and leave the index alone.
const schema = `
  CREATE TABLE token (id integer PRIMARY KEY, counter integer NOT NULL, verifier text NOT NULL)
    WITH (fillfactor = 70);
  CREATE TABLE audit (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    token integer NOT NULL, counter integer NOT NULL, verifier text NOT NULL,
    caller text NOT NULL, at timestamptz NOT NULL DEFAULT now());
  INSERT INTO token SELECT id, 0, encode(sha256(id::text::bytea), 'hex') FROM generate_series(0, ${keyCount - 1}) id;
  ANALYZE`;

const rotate = `
  WITH changed AS (UPDATE token SET counter = counter + 1, verifier = $2 WHERE id = $1 RETURNING *)
  INSERT INTO audit (token, counter, verifier, caller) SELECT id, counter, verifier, $3 FROM changed
  RETURNING counter`;

const totals = `
  SELECT (SELECT sum(counter) FROM token)::int AS counters, (SELECT count(*) FROM audit)::int AS "auditRecords"`;

export async function start(workspace: Workspace): Promise<RunningSystem> {
  const { url, version } = await startPostgres(workspace);
  // In a pipeline each statement is still its own transaction, answered after its own commit.
  const connect = async (): Promise<Connection> => {
    const client = new pg.Client({ connectionString: url, pipeline: true });
    await client.connect();
    return { client, inFlight: 0 };
  };
  const connections = await Promise.all(Array.from({ length: connectionCount }, connect));
  const query = async (statement: pg.QueryConfig): Promise<pg.QueryResult> => {
    const idlest = connections.reduce((best, next) => (next.inFlight < best.inFlight ? next : best));
    idlest.inFlight++;
    const result = await idlest.client.query(statement);
    idlest.inFlight--;
    return result;
  };

  await query({ text: schema });
  return {
    description: `${version}, row and audit row in one prepared statement, ${connectionCount} pipelined connections`,
    change: (keyIndex) => query({ name: "rotate", text: rotate, values: [keyIndex, nextVerifier(), caller] }),
    stored: async (): Promise<Stored> => (await query({ text: totals })).rows[0],
    stop: () => Promise.all(connections.map(({ client }) => client.end())),
  };
}
