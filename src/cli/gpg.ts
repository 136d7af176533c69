#!/usr/bin/env node
// A program for git's `gpg.program` setting. It asks Latchlog to sign, and passes everything else, such as
// verifying, to GnuPG. It imports only Node's own modules, so that a CI job needs just a copy of this file. See
// docs/guides/build/commit-signing.md.
import { spawnSync } from "node:child_process";
import { readFileSync, writeSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";

const { env } = process;
const maxAttempts = 4;
const maxWaitSeconds = 60;
const requestTimeoutMs = 30_000;

try {
  const args = process.argv.slice(2);
  // Git signs with `--status-fd=2 -bsau KEY`.
  if (args.includes("-bsau")) await sign(args);
  else if (args.length === 0 || args[0] === "--help") {
    console.log(
      "Signs through Latchlog, as git's gpg.program. To try it: echo test | latchlog-gpg -bsau KEY_ID",
    );
  } else delegateToGnuPG(args);
} catch (error) {
  const message = error instanceof Error ? error.message : String(error);
  console.error(`latchlog-gpg: ${message.replace(/[\p{Cc}\p{Cf}]/gu, " ")}`);
  process.exitCode = 2;
}

async function sign(args: readonly string[]): Promise<void> {
  const service = env.LATCHLOG_URL?.trim().replace(/\/+$/, "");
  if (!service) throw new Error("set LATCHLOG_URL to the address of Latchlog's HTTP port");
  const url = secureUrl(`${service}/sign`, "LATCHLOG_URL");
  const keyId = args[args.indexOf("-bsau") + 1] ?? "";
  // When no key is configured, git passes the committer's name and email address.
  if (keyId === "" || keyId.includes("@")) throw new Error("set git's user.signingkey to the key's ID");
  url.searchParams.set("keyId", keyId);
  if (env.LATCHLOG_TENANT) url.searchParams.set("tenant", env.LATCHLOG_TENANT);

  const token = await oidcToken(env.LATCHLOG_AUDIENCE || service);
  const signature = await fetchWithRetry("Latchlog", url, token, await buffer(process.stdin));
  if (!signature.startsWith("-----BEGIN PGP SIGNATURE-----")) {
    throw new Error("the answer is no signature; check LATCHLOG_URL");
  }
  process.stdout.write(signature);
  // Git accepts the signature only if it sees SIG_CREATED after a newline, so another status line comes first.
  const statusFd = /--status-fd[= ](\d+)/.exec(args.join(" "))?.[1];
  if (statusFd) writeSync(Number(statusFd), "[GNUPG:] BEGIN_SIGNING\n[GNUPG:] SIG_CREATED D\n");
}

async function oidcToken(audience: string): Promise<string> {
  const { ACTIONS_ID_TOKEN_REQUEST_URL: github, ACTIONS_ID_TOKEN_REQUEST_TOKEN: requestToken } = env;
  const file = env.LATCHLOG_OIDC_TOKEN_FILE;
  const given = env.LATCHLOG_OIDC_TOKEN || (file && readToken(file));
  if (given) return given.trim();
  if (!github || !requestToken) {
    throw new Error("there is no OIDC token: set LATCHLOG_OIDC_TOKEN, or on GitHub permit `id-token: write`");
  }
  const url = secureUrl(github, "ACTIONS_ID_TOKEN_REQUEST_URL");
  url.searchParams.set("audience", audience);
  const { value } = parse(await fetchWithRetry("GitHub", url, requestToken));
  if (typeof value !== "string") throw new Error("GitHub's answer holds no token");
  return value;
}

function readToken(file: string): string {
  try {
    // A token is ASCII. Dropping all other bytes therefore also handles UTF-16 and a byte-order mark.
    return readFileSync(file, "latin1").replace(/[^ -~]/g, "");
  } catch (error) {
    // Report only the code. The message includes the file name, which may be the token itself by mistake.
    throw new Error(`cannot read the file that LATCHLOG_OIDC_TOKEN_FILE names: ${Object(error).code}`);
  }
}

/**
 * Sends a request and returns the body. It retries after network errors, rate limiting and temporary server
 * errors.
 */
async function fetchWithRetry(name: string, url: URL, bearer: string, body?: Buffer): Promise<string> {
  // Check the token first, because the error from `fetch` would print it.
  if (!/^[!-~]+$/.test(bearer))
    throw new Error(`the token for ${name} holds spaces or other stray characters`);
  for (let attempt = 1; ; attempt++) {
    let problem: string;
    let waitSeconds = 2 ** (attempt - 1);
    try {
      const response = await fetch(url, {
        method: body ? "POST" : "GET",
        headers: { Authorization: `Bearer ${bearer}`, "Content-Type": "application/octet-stream" },
        body,
        redirect: "manual",
        signal: AbortSignal.timeout(requestTimeoutMs),
      });
      const text = await response.text();
      if (response.ok) return text;
      problem = `${name} answered ${response.status}${causeIn(text)}`;
      const isRetryable = [429, 502, 503, 504].includes(response.status);
      waitSeconds = isRetryable ? Number(response.headers.get("Retry-After")) || waitSeconds : Infinity;
    } catch (error) {
      problem = `cannot reach ${name} at ${url.origin}: ${Object(Object(error).cause).code ?? "no answer"}`;
    }
    if (attempt === maxAttempts || waitSeconds > maxWaitSeconds) throw new Error(problem);
    await delay(waitSeconds * 1000);
  }
}

function causeIn(text: string): string {
  const { error, requestId } = parse(text);
  const { code, message } = Object(error);
  return typeof code === "string" ? `, ${code}: ${message} (request ${requestId})` : "";
}

function parse(json: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(json));
  } catch {
    return {};
  }
}

/** Parses a URL and requires HTTPS, except on loopback. Anyone who intercepts a token can sign with it. */
function secureUrl(text: string, name: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const isLoopback = /^(localhost|127(\.\d+){3}|\[::1\])$/.test(url?.hostname ?? "");
  if (url?.protocol === "https:" || (url?.protocol === "http:" && isLoopback)) return url;
  throw new Error(`${name} must be an HTTPS URL, or an HTTP one on loopback`);
}

function delegateToGnuPG(args: readonly string[]): void {
  if (env.LATCHLOG_GPG_RUNNING) throw new Error("LATCHLOG_GPG must name GnuPG, and not this program");
  const gpg = env.LATCHLOG_GPG || "gpg";
  const { status, error } = spawnSync(gpg, args, {
    stdio: "inherit",
    env: { ...env, LATCHLOG_GPG_RUNNING: "1" },
  });
  if (error) throw new Error(`anything but signing needs GnuPG, and ${gpg} does not run: ${error.message}`);
  process.exitCode = status ?? 2;
}
