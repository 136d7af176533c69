// The six steps of a sign-in on PostgreSQL. Each step is one prepared statement, which also writes its audit row.
import { hash } from "node:crypto";
import pg from "pg";
import { newSecret } from "../../dist/client/shared/secret.js";
import type { Workspace } from "../harness/workspace.js";
import { startPostgres } from "./postgresql-server.js";
import { nextSignIn, redirectUri, scopes, stepsPerSignIn } from "./sign-in.js";
import { caller, type RunningSystem, type Stored } from "./system.js";

const poolSize = 16;

// Latchlog can find a user's sessions, codes and token families, so these tables have the same indexes.
const schema = `
  CREATE TABLE bucket (key text PRIMARY KEY, missing float8 NOT NULL, at timestamptz NOT NULL);
  CREATE TABLE session (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(), user_id text NOT NULL, verifier text NOT NULL,
    expires_at timestamptz NOT NULL);
  CREATE TABLE code (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(), user_id text NOT NULL, client_id text NOT NULL,
    scopes text[] NOT NULL, redirect_uri text NOT NULL, challenge text NOT NULL, verifier text NOT NULL,
    redeemed boolean NOT NULL DEFAULT false, expires_at timestamptz NOT NULL);
  CREATE TABLE family (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(), user_id text NOT NULL, client_id text NOT NULL,
    scopes text[] NOT NULL, verifier text NOT NULL, spent text[] NOT NULL DEFAULT '{}',
    expires_at timestamptz NOT NULL);
  CREATE TABLE jti (client_id text, jti text, expires_at timestamptz NOT NULL, PRIMARY KEY (client_id, jti));
  CREATE INDEX ON session (user_id);
  CREATE INDEX ON code (user_id);
  CREATE INDEX ON family (user_id);
  CREATE TABLE audit (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, caller text NOT NULL, action text NOT NULL,
    key text NOT NULL, data jsonb NOT NULL, at timestamptz NOT NULL DEFAULT now())`;

/** Each step defines `changed`, which has one row if the step succeeded. */
const steps = {
  take: `changed AS (
    INSERT INTO bucket AS b VALUES ($1, 1, now())
    ON CONFLICT (key) DO UPDATE SET at = now(),
      missing = greatest(0, b.missing - extract(epoch FROM now() - b.at) * 100 / 60) + 1
    WHERE b.missing - extract(epoch FROM now() - b.at) * 100 / 60 <= 99
    RETURNING key AS id, missing)`,
  create: `changed AS (
    INSERT INTO session (user_id, verifier, expires_at) VALUES ($1, $2, now() + interval '1 day') RETURNING *)`,
  issue: `changed AS (
    INSERT INTO code (user_id, client_id, scopes, redirect_uri, challenge, verifier, expires_at)
    VALUES ($1, $2, $3, $4, $5, $6, now() + interval '10 minutes') RETURNING *)`,
  redeem: `used AS (
    UPDATE code SET redeemed = true
    WHERE id = $1 AND verifier = $2 AND client_id = $3 AND redirect_uri = $4 AND challenge = $5
      AND NOT redeemed AND expires_at > now()
    RETURNING *), changed AS (
    INSERT INTO family (user_id, client_id, scopes, verifier, expires_at)
    SELECT user_id, client_id, scopes, $6, now() + interval '30 days' FROM used RETURNING *)`,
  record: `changed AS (
    INSERT INTO jti VALUES ($1, $2, now() + interval '2 minutes') ON CONFLICT DO NOTHING
    RETURNING jti AS id, client_id, expires_at)`,
  rotate: `changed AS (
    UPDATE family SET spent = spent || left(verifier, 24), verifier = $4
    WHERE id = $1 AND verifier = $2 AND client_id = $3 AND expires_at > now() RETURNING id, verifier)`,
};

const totals = `
  SELECT (SELECT sum(cardinality(spent)) FROM family)::int AS counters,
    (SELECT count(*) FROM audit)::float8 / ${stepsPerSignIn} AS "auditRecords"`;

const statements = new Map(
  Object.entries(steps).map(([name, step]) => [
    name,
    `WITH ${step} INSERT INTO audit (caller, action, key, data)
     SELECT '${caller}', '${name}', id, to_jsonb(changed) FROM changed RETURNING key`,
  ]),
);

const verifierOf = (secret: string): string => hash("sha256", secret);

export async function start(workspace: Workspace): Promise<RunningSystem> {
  const { url, version } = await startPostgres(workspace);
  const pool = new pg.Pool({ connectionString: url, max: poolSize, idleTimeoutMillis: 0 });
  await pool.query(schema);

  /** Resolves to the ID of the row that the step changed. */
  async function run(name: keyof typeof steps, ...values: unknown[]): Promise<string> {
    const { rows } = await pool.query({ name, text: String(statements.get(name)), values });
    if (rows.length !== 1) throw new Error(`The step ${name} was refused.`);
    return rows[0].key;
  }

  return {
    description: `${version}, each step one prepared statement with its audit row, a pool of ${poolSize}`,
    async change() {
      const { userId, clientId, codeVerifier, codeChallenge, jti } = nextSignIn();
      const [code, token] = [newSecret(""), newSecret("")];
      await run("take", userId);
      await run("create", userId, verifierOf(newSecret("")));
      const codeId = await run(
        "issue",
        userId,
        clientId,
        scopes,
        redirectUri,
        codeChallenge,
        verifierOf(code),
      );
      const challenge = hash("sha256", codeVerifier, "base64url");
      const familyId = await run(
        "redeem",
        codeId,
        verifierOf(code),
        clientId,
        redirectUri,
        challenge,
        verifierOf(token),
      );
      await run("record", clientId, jti);
      await run("rotate", familyId, verifierOf(token), clientId, verifierOf(newSecret("")));
    },
    stored: async (): Promise<Stored> => (await pool.query(totals)).rows[0],
    stop: () => pool.end(),
  };
}
