import { CommandHandler, type Event } from "@event-driven-io/emmett";
import { getPostgreSQLEventStore } from "@event-driven-io/emmett-postgresql";
import pg from "pg";
import type { Workspace } from "../harness/workspace.js";
import { startPostgres } from "./postgresql-server.js";
import { caller, keyIndexes, nextVerifier, type RunningSystem, type Stored } from "./system.js";

// Measured on 2 cores: pools of 4 to 24 connections perform alike.
const poolSize = 8;

type Token = { counter: number; verifier: string };
type TokenEvent = Event<"Issued" | "Rotated", Token & { caller: string }>;

// The handler reads a token's whole stream for each command. A default run leaves a handful of events in each.
const handle = CommandHandler<Token, TokenEvent>({
  initialState: () => ({ counter: 0, verifier: "" }),
  evolve: (_token, { data: { counter, verifier } }) => ({ counter, verifier }),
});

function event(type: TokenEvent["type"], counter: number): TokenEvent {
  return { type, data: { counter, verifier: nextVerifier(), caller } };
}

const totals = `
  SELECT sum(counter)::int AS counters, sum(changes)::int AS "auditRecords" FROM (
    SELECT max((message_data->>'counter')::int) AS counter, count(*) FILTER (WHERE message_type = 'Rotated') AS changes
    FROM emt_messages GROUP BY stream_id) token`;

export async function start(workspace: Workspace): Promise<RunningSystem> {
  const { url, version } = await startPostgres(workspace);
  // Connections are kept while the other systems take their turns.
  const pool = new pg.Pool({ connectionString: url, max: poolSize, idleTimeoutMillis: 0 });
  const store = getPostgreSQLEventStore(url, { connectionOptions: { pool } });
  await store.schema.migrate();
  const issue = (keyIndex: number): Promise<unknown> =>
    store.appendToStream(`token-${keyIndex}`, [event("Issued", 0)]);
  await Promise.all(keyIndexes.map(issue));
  await pool.query("ANALYZE");
  return {
    description: `CommandHandler on ${version}, a stream for each token, ${poolSize} connections`,
    change: (keyIndex) => handle(store, `token-${keyIndex}`, (token) => event("Rotated", token.counter + 1)),
    stored: async (): Promise<Stored> => (await pool.query(totals)).rows[0],
    stop: () => pool.end(),
  };
}
