import { z } from "zod";
import { LatchlogError, quote } from "../engine/base/errors.js";
import { isLoopback, secureUrl } from "../engine/base/secure-url.js";
import { type IssuerKey, issuerKey } from "../events/signing/jwks-cache.js";
import { signingLimits } from "./limits.js";

const configuration = z.object({ issuer: z.string(), jwks_uri: z.string() });
const jwks = z.object({ keys: z.array(z.unknown()) });

/**
 * The error for an issuer whose keys cannot be used. Its code is not `unavailable`, because clients would retry
 * that until they timed out, and would never see the cause.
 */
export function issuerUnavailable(issuer: string, problem: string): LatchlogError {
  return new LatchlogError(
    "issuer_unavailable",
    `the issuer ${quote(issuer)} cannot be used now: ${problem}`,
  );
}

/** Fetches an issuer's keys with OpenID Connect Discovery 1.0. Both requests share one timeout. */
export async function fetchKeys(issuer: string): Promise<IssuerKey[]> {
  const signal = AbortSignal.timeout(signingLimits.issuerMs);
  async function read<T>(what: string, url: URL | string, schema: z.ZodType<T>): Promise<T> {
    const response = await fetchJson(url, signal);
    if (response.kind === "failed") throw issuerUnavailable(issuer, `its ${what} ${response.problem}`);
    const { success, data } = schema.safeParse(response.json);
    if (!success) throw issuerUnavailable(issuer, `its ${what} lacks a field that it must have`);
    return data;
  }

  const wellKnown = `${issuer.replace(/\/$/, "")}/.well-known/openid-configuration`;
  const discovered = await read("discovery document", wellKnown, configuration);
  if (discovered.issuer !== issuer)
    throw issuerUnavailable(issuer, "its discovery document names another issuer");
  const url = jwksUrl(issuer, discovered.jwks_uri);
  if (url === undefined)
    throw issuerUnavailable(issuer, "its jwks_uri is not an HTTPS URL that may be fetched");
  // Skip keys of an unknown type, as RFC 7517 recommends.
  const keys = (await read("JWKS", url, jwks)).keys.flatMap((key) => issuerKey.safeParse(key).data ?? []);
  if (keys.length === 0) throw issuerUnavailable(issuer, "its JWKS holds no public key");
  if (keys.length > signingLimits.issuerKeys)
    throw issuerUnavailable(issuer, `its JWKS has over ${signingLimits.issuerKeys} keys`);
  return keys;
}

/** Parses `jwks_uri`, if the host may fetch it. A loopback URL is allowed only if the issuer is on loopback too. */
export function jwksUrl(issuer: string, jwksUri: string): URL | undefined {
  const url = secureUrl(jwksUri);
  return url && (!isLoopback(url) || isLoopback(new URL(issuer))) ? url : undefined;
}

/** Fetches a JSON document. A `problem` never quotes the response, because whoever sent the token will see it. */
async function fetchJson(
  url: URL | string,
  signal: AbortSignal,
): Promise<{ kind: "json"; json: unknown } | { kind: "failed"; problem: string }> {
  const failed = (problem: string) => ({ kind: "failed", problem }) as const;
  try {
    const { status, body } = await fetch(url, {
      signal,
      redirect: "manual",
      headers: { Accept: "application/json", "User-Agent": "latchlog" },
    });
    if (status !== 200 || body === null) {
      await body?.cancel();
      const isRedirect = status >= 300 && status < 400;
      return failed(isRedirect ? "is a redirect, which is not followed" : `came with status ${status}`);
    }
    const chunks: Uint8Array[] = [];
    let bytes = 0;
    for await (const chunk of body) {
      bytes += chunk.length;
      if (bytes > signingLimits.issuerBytes) return failed(`is over ${signingLimits.issuerBytes} bytes`);
      chunks.push(chunk);
    }
    return { kind: "json", json: JSON.parse(new TextDecoder().decode(Buffer.concat(chunks))) };
  } catch (error) {
    if (signal.aborted) return failed(`did not come within ${signingLimits.issuerMs} ms`);
    if (error instanceof SyntaxError) return failed("is not JSON");
    const { code = "no connection" }: { code?: string } = Object(Object(error).cause);
    return failed(`could not be fetched (${code})`);
  }
}
