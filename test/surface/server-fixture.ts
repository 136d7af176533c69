// The server that the cases of subcommands.ts and routes.ts share, and the things that they set up on it.
import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { readEnvFile } from "../../src/engine/base/env-file.js";
import { connect, sharding, signingKey, trust } from "../../src/index.js";
import { type ServeOptions, serve } from "../../src/server/index.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";
import { startIssuer } from "../support/samples/issuer.js";
import { pgpKey } from "../support/samples/openpgp.js";
import { webhookAllow } from "../support/samples/receiver.js";

export type ServerFixture = Awaited<ReturnType<typeof startServerFixture>>;

/** A name that no other case uses. */
export const unique = (): string => `n-${randomUUID()}`;

/** Serves from `<cwd>/.latchlog`, where a subcommand that runs in `cwd` finds the server with no flag. */
export async function startServerFixture(cwd = tempFolder(), options: ServeOptions = {}) {
  const dataDir = join(cwd, ".latchlog");
  const server = await serve({ dataDir, webhookAllow, ...options });
  cleanUp(server.stop);
  const latch = await connect({ dataDir });
  cleanUp(() => latch.close());
  const generation = async () => (await latch.actor(sharding).get()).currentGeneration;

  async function storedPgpKey() {
    const key = await pgpKey();
    await latch.actor(signingKey).store({ armoredPrivateKey: key.privateKey });
    return key;
  }

  async function trustedIssuer() {
    const issuer = await startIssuer();
    const { id } = await latch.actor(trust).add(issuer.terms());
    return { ...issuer, id };
  }

  /** Returns the current sharding configuration, and a copy with one more shard in `client-based`. */
  async function resharding() {
    const { position: _, ...config } = await latch.actor(sharding).get();
    const group = config.groups["client-based"];
    const totalShards = group.totalShards + 1;
    const changed = { ...config, groups: { ...config.groups, "client-based": { ...group, totalShards } } };
    return { config, changed, totalShards, next: config.currentGeneration + 1 };
  }

  return {
    cwd,
    dataDir,
    server,
    latch,
    adminToken: readEnvFile(join(dataDir, "env")).LATCHLOG_ADMIN_TOKEN,
    generation,
    resharding,
    storedPgpKey,
    trustedIssuer,
    newKey: (scopes: string[] = [], owner?: string) => latch.apiKeys.create({ name: "ci", scopes, owner }),
    pgpKeyIds: async () => (await latch.actor(signingKey).list({})).items.map(({ keyId }) => keyId),
    trustIds: async () => (await latch.actor(trust).list({})).items.map(({ id }) => id),

    /** Migrates to a new generation, and returns the previous one. */
    async earlierGeneration(): Promise<number> {
      const { changed, config } = await resharding();
      await latch.actor(sharding).put(changed);
      return config.currentGeneration;
    },

    async isRetired(earlier: number): Promise<boolean> {
      const { previousGenerations } = await latch.actor(sharding).get();
      return previousGenerations.find((each) => each.generation === earlier).retired === true;
    },

    /** Writes a file in `cwd`, and returns its name. */
    file(content: string): string {
      const name = unique();
      writeFileSync(join(cwd, name), content);
      return name;
    },
  };
}
