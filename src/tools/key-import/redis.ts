import { createClient, ErrorReply } from "@redis/client";
import { ignore, LatchlogError, messageOf, quote } from "../../engine/base/errors.js";
import type { ImportRow } from "./row.js";

const scanCount = 1000;
const timeoutMs = 15_000;

export interface RedisSource {
  readonly url: string;
  /** The password to use if the URL has none. */
  readonly password: string | undefined;
  readonly prefix: string;
}

/**
 * Reads the Redis hashes at `<prefix>:apikey:hash:<sha-256>`, and writes nothing. It uses SCAN, which does
 * not block a live Redis. It ignores the source's own index keys, because they can be incomplete.
 */
export async function* redisRows({ url, password, prefix }: RedisSource): AsyncGenerator<ImportRow> {
  const { host } = parseUrl(url);
  const start = `${prefix.replace(/:$/, "")}:apikey:hash:`;
  const socket = { reconnectStrategy: false, connectTimeout: 5000 } as const;
  // Use RESP 2, which every Redis version supports.
  const redis = createClient({ url, password, socket, RESP: 2 }).on("error", ignore);

  async function rowAt(name: string): Promise<ImportRow[]> {
    const hash = name.slice(start.length);
    // Show only the start of the name, because a name that is not a digest could be a secret.
    if (!/^[0-9a-f]{64}$/i.test(hash)) {
      return [
        {
          kind: "unreadable",
          where: `${start}${hash.slice(0, 6)}…`,
          problem: "its name does not end in a SHA-256 digest",
        },
      ];
    }
    try {
      const fields = await redis.hGetAll(name);
      // The key was deleted after the scan.
      if (Object.keys(fields).length === 0) return [];
      if ((fields.key_hash || hash).toLowerCase() !== hash.toLowerCase()) {
        return [
          { kind: "unreadable", where: name, problem: "key_hash: differs from the hash in the key's name" },
        ];
      }
      return [
        { kind: "fields", where: name, fields: Object.entries({ tenant_id: "", ...fields, key_hash: hash }) },
      ];
    } catch (error) {
      if (!(error instanceof ErrorReply && error.message.startsWith("WRONGTYPE"))) throw error;
      return [{ kind: "unreadable", where: name, problem: "is not a Redis hash" }];
    }
  }

  /** Adds a timeout to a request, because a suspended or unreachable Redis never replies. */
  async function withTimeout<T>(request: Promise<T>): Promise<T> {
    let timer: NodeJS.Timeout | undefined;
    const timeout = new Promise<never>((_, reject) => {
      timer = setTimeout(() => reject(new Error(`no answer in ${timeoutMs} ms`)), timeoutMs);
    });
    try {
      return await Promise.race([request, timeout]);
    } catch (error) {
      throw new LatchlogError(
        "redis_failed",
        `cannot read Redis at ${host}: ${messageOf(error) || "no connection"}`,
      );
    } finally {
      clearTimeout(timer);
    }
  }

  try {
    await withTimeout(redis.connect());
    // If this user may not run INFO, assume that the server is not part of a cluster.
    if (/^cluster_enabled:1/m.test(await withTimeout(redis.info("cluster").catch(() => "")))) {
      throw new LatchlogError(
        "redis_failed",
        `${host} is one node of a cluster, and a scan would miss the others' keys`,
      );
    }
    const query = { MATCH: `${start.replace(/[\\*?[\]]/g, "\\$&")}*`, COUNT: scanCount };
    let [cursor, found] = ["0", 0];
    do {
      const page = await withTimeout(redis.scan(cursor, query));
      yield* (await withTimeout(Promise.all(page.keys.map(rowAt)))).flat();
      [cursor, found] = [page.cursor, found + page.keys.length];
    } while (cursor !== "0");
    if (found === 0) {
      throw new LatchlogError(
        "no_keys",
        `Redis has nothing at ${quote(`${start}*`)}; check the prefix and the database`,
      );
    }
  } finally {
    if (redis.isOpen) redis.destroy();
  }
}

function parseUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const isValid = url?.host && ["redis:", "rediss:"].includes(url.protocol) && /^\/?\d*$/.test(url.pathname);
  if (isValid && !/%(?![0-9a-f]{2})/i.test(url.username + url.password)) return url;
  // Do not quote the URL, because it may hold a password.
  throw new LatchlogError(
    "invalid_option",
    "--redis: expected a URL like redis://host:6379/0, or rediss:// for TLS",
  );
}
