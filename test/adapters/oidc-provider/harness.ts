// Simulates a load balancer in front of the provider, the provider's clients, and their users' browsers.
import { generateKeyPairSync, randomBytes } from "node:crypto";
import { importJWK } from "jose";
import * as openid from "openid-client";
import { clientSecret, issuer, redirectUri } from "./provider.mjs";

export const jwk = generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey.export({ format: "jwk" });
export const encryptionKey = randomBytes(32).toString("base64");

/** Resolves to "ok", or to the protocol's error code. */
export const outcomeOf = (call: Promise<unknown>) =>
  call.then(
    () => "ok",
    (error) =>
      error.error ?? error.cause?.[0]?.parameters?.error ?? error.cause?.status ?? Promise.reject(error),
  );

export function tally(outcomes: unknown[]) {
  const counts = {};
  for (const outcome of outcomes) counts[outcome] = (counts[outcome] ?? 0) + 1;
  return counts;
}

/** Each request goes to the next of these ports on loopback. The issuer's name is never looked up. */
export async function createHarness(ports: number[]) {
  let turn = 0;
  function send(url: string | URL, options = {}) {
    const { pathname, search } = new URL(url, issuer);
    const headers = { ...options.headers, "x-forwarded-host": "login.example", "x-forwarded-proto": "https" };
    const target = `http://127.0.0.1:${ports[turn++ % ports.length]}${pathname}${search}`;
    return fetch(target, { ...options, headers, redirect: "manual" });
  }

  const clientOf = (id: string, authentication, fetcher = send) =>
    openid.discovery(new URL(issuer), id, { id_token_signed_response_alg: "ES256" }, authentication, {
      [openid.customFetch]: fetcher,
    });
  const app = await clientOf("app", openid.ClientSecretBasic(clientSecret));
  const signerKey = await importJWK(jwk, "ES256");

  function browser(user = "ada", cookies = new Map<string, string>()) {
    /** Follows redirects until it reaches a page or the client's redirect URI. */
    async function open(url: string | URL, form?: Record<string, string>) {
      const cookie = Array.from(cookies, (pair) => pair.join("=")).join("; ");
      const response = await send(url, {
        headers: { cookie, accept: "text/html" },
        ...(form && { method: "POST", body: new URLSearchParams(form) }),
      });
      for (const set of response.headers.getSetCookie()) {
        const [, name, value] = /^(.*?)=(.*?);/.exec(set);
        if (set.includes("01 Jan 1970")) cookies.delete(name);
        else cookies.set(name, value);
      }
      const [html, next] = [await response.text(), response.headers.get("location")];
      if (next && !next.startsWith(redirectUri)) return open(next);
      return { url: new URL(next ?? url, issuer), status: response.status, html };
    }

    function submit({ html }, more = {}) {
      const hidden = Array.from(html.matchAll(/type="hidden" name="(\w+)" value="(.*?)"/g), (m) =>
        m.slice(1),
      );
      return open(/<form .*?action="(.*?)"/.exec(html)[1], { ...Object.fromEntries(hidden), ...more });
    }

    /** Submits login and consent forms for as long as the provider shows them. */
    async function agree(page) {
      return page.html.includes('name="prompt"') ? agree(await submit(page, { login: user })) : page;
    }

    async function authorize(parameters = {}, { client = app, build = openid.buildAuthorizationUrl } = {}) {
      const [pkceCodeVerifier, expectedNonce] = [openid.randomPKCECodeVerifier(), openid.randomNonce()];
      const request = await build(client, {
        redirect_uri: redirectUri,
        scope: "openid",
        nonce: expectedNonce,
        code_challenge: await openid.calculatePKCECodeChallenge(pkceCodeVerifier),
        code_challenge_method: "S256",
        ...parameters,
      });
      const { url } = await agree(await open(request));
      const redeem = (options?) =>
        openid.authorizationCodeGrant(client, url, { pkceCodeVerifier, expectedNonce }, undefined, options);
      return { request, url, redeem };
    }

    return {
      open,
      authorize,
      signIn: async (parameters?) => (await authorize(parameters)).redeem(),
      signOut: async () => submit(await open("/session/end"), { logout: "yes" }),
      signOutOf: async (clientId: string) => submit(await open(`/session/end?client_id=${clientId}`)),
      isSignedIn: async () => (await authorize({ prompt: "none" })).url.searchParams.has("code"),
      approve: async (user_code: string) =>
        agree(await submit(await submit(await open("/device"), { user_code }))),
      deny: async (user_code: string) => submit(await open("/device"), { user_code, abort: "yes" }),
      /** Returns a browser with a copy of the current cookies. */
      copy: () => browser(user, new Map(cookies)),
    };
  }

  return {
    send,
    app,
    clientOf,
    signer: (fetcher?) => clientOf("signer", openid.PrivateKeyJwt(signerKey), fetcher),
    browser,
    isActive: async (token: string) => (await openid.tokenIntrospection(app, token)).active,
    refresh: (token: string) => openid.refreshTokenGrant(app, token),
    poll: ({ device_code }) =>
      openid.genericGrantRequest(app, "urn:ietf:params:oauth:grant-type:device_code", { device_code }),
    async manage(method: string, url: string, token: string, metadata?: object) {
      const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
      const response = await send(url, { method, headers, body: metadata && JSON.stringify(metadata) });
      return { status: response.status, ...JSON.parse((await response.text()) || "{}") };
    },
  };
}
