import { z } from "zod";
import { labels } from "../../actors/shared/fields.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { type Route, route } from "../http/route.js";
import type { Backend } from "./backend.js";

const anyTenant = "*";

const query = z.object({
  // No default. Caddy passes on the visitor's query where its configuration has none, and that must not work.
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

export function verifyRoutes(backend: Backend): Route[] {
  return [
    route({
      method: "GET",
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
        // One header that is never empty, so a proxy always has something to overwrite the visitor's with.
        // Its name has no hyphen, which CGI and its heirs would confuse with a visitor's underscore.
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
