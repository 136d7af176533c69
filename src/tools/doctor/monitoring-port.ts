// Reads a NATS server's HTTP monitoring port. An ordinary NATS user has no other way to see the server's settings.
import { z } from "zod";
import { LatchlogError, messageOf } from "../../engine/base/errors.js";
import { toolLimits } from "../limits.js";

const varzSchema = z.object({
  server_name: z.string(),
  version: z.string(),
  connections: z.number(),
  max_connections: z.number(),
  jetstream: z.object({
    config: z.object({ max_storage: z.number(), sync_always: z.boolean().default(false) }).optional(),
    stats: z.object({ storage: z.number(), reserved_storage: z.number() }).optional(),
  }),
});

const healthzSchema = z.object({ status: z.string(), error: z.string().optional() });

/** A server's settings and usage, and the reason if it reports itself as unhealthy. */
export type ServerReport = z.infer<typeof varzSchema> & { readonly healthError: string | undefined };

/** Each URL may be given with or without `http://` and `/varz`. */
export function parseMonitorUrls(texts: readonly string[] = []): URL[] {
  return texts.map((text, index) => {
    const withScheme = text.includes("://") ? text : `http://${text}`;
    const url = URL.canParse(withScheme) ? new URL(withScheme) : undefined;
    if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password) {
      // The message omits the URL, because the URL may contain a password.
      const problem = `monitor URL ${index + 1} is not like http://host:8222`;
      throw new LatchlogError("invalid_option", problem);
    }
    url.pathname = url.pathname.replace(/(\/varz)?\/?$/, "/");
    return url;
  });
}

export async function readServerReport(base: URL): Promise<ServerReport> {
  const [varz, healthz] = await Promise.all([
    read(new URL("varz", base), varzSchema),
    read(new URL("healthz", base), healthzSchema),
  ]);
  return { ...varz, healthError: healthz.status === "ok" ? undefined : (healthz.error ?? healthz.status) };
}

async function read<T>(url: URL, schema: z.ZodType<T>): Promise<T> {
  const signal = AbortSignal.timeout(toolLimits.monitorTimeoutMs);
  const response = await fetch(url, { signal, redirect: "error" }).catch((error: unknown) => {
    throw new Error(messageOf((error instanceof Error && error.cause) || error));
  });
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of response.body ?? []) {
    bytes += chunk.length;
    if (bytes > toolLimits.monitorReplyBytes)
      throw new Error(`its answer is over ${toolLimits.monitorReplyBytes} bytes`);
    chunks.push(chunk);
  }
  try {
    return schema.parse(JSON.parse(Buffer.concat(chunks).toString()));
  } catch {
    throw new Error(`its answer, with status ${response.status}, is not that of a NATS monitoring port`);
  }
}
