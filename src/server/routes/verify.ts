import { z } from "zod";
import { labels } from "../../actors/shared/fields.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { type Route, route } from "../http/route.js";
import type { Backend } from "./backend.js";

const anyTenant = "*";

const query = z.object({
  // The tenant has no default. If Caddy's configuration has no query, Caddy forwards the client's, and the
  // client could then choose the tenant. Requiring it makes that configuration fail at once.
  tenant: z
    .string({ error: "missing; the proxy's configuration must name one, such as `default`" })
    .min(1)
    .max(limits.tenantChars)
    .describe("The tenant whose keys are let in, or `*` for any"),
  scopes: z
    .string()
    .transform((text) => text.split(","))
    .pipe(labels)
    .optional()
    .describe("With commas between. The key needs all of them"),
});

const identity = z.object({
  id: z.string(),
  tenant: z.string(),
  name: z.string(),
  owner: z.string().optional(),
  scopes: z.array(z.string()),
});

/** The forward-auth route, which a reverse proxy calls to check each request's API key. */
export function verifyRoutes(backend: Backend): Route[] {
  return [
    route({
      method: "GET",
      // Envoy asks with the visitor's method.
      anyMethod: true,
      path: "/verify",
      summary: "Judge a request by its API key and count it, for a proxy's forward-auth",
      access: "public",
      query,
      headers: {
        Authorization: "`Bearer`, and the visitor's API key",
        "X-API-Key": "The visitor's API key. It wins over `Authorization`",
      },
      responseHeaders: {
        Latchlog: "The same JSON as the body, in ASCII, for the proxy to pass to the service",
        RateLimit: "What is left of the key's limit, if it has one",
        "RateLimit-Policy": "The key's limit, if it has one",
      },
      returns: identity,
      async handle({ query: { tenant, scopes = [] }, request, setHeader }) {
        const required = { scopes, tenant: tenant === anyTenant ? undefined : tenant };
        const admission = await backend
          .host()
          .apiKeyAuthenticator.admit(request, (name) => request.headers.get(name), required);
        for (const [name, value] of Object.entries(admission.headers)) setHeader(name, value);
        if (!admission.key) throw new LatchlogError(admission.body.error.code, admission.body.error.message);
        // Send the identity in a single header that is never empty, so that the proxy always overwrites a
        // forged one. The name has no hyphen, because CGI-style servers treat a client's underscore as the same
        // character.
        setHeader("Latchlog", asciiJson(identity.parse(admission.key)));
        return admission.key;
      },
    }),
  ];
}

function asciiJson(value: object): string {
  const escaped = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value).replace(/[^ -~]/g, escaped);
}
