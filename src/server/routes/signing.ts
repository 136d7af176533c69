import { z } from "zod";
import { authLimits } from "../../actors/shared/limits.js";
import { pgpKeyId } from "../../actors/signing/key-id.js";
import { signingKey } from "../../actors/signing/signing-key.js";
import { trust } from "../../actors/signing/trust.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { instant } from "../../engine/base/schemas.js";
import type { Request } from "../../engine/protocol/messages.js";
import { keyFacts } from "../../events/signing/signing-key.js";
import { trustTerms } from "../../events/signing/trust.js";
import { signingLimits } from "../../signing/limits.js";
import { bytes, RetryLater, type Route, route } from "../http/route.js";
import { type Backend, sendAsAdmin, tenantParam } from "./backend.js";

const inTenant = z.object({ tenant: tenantParam });
const ofKey = inTenant.extend({ keyId: pgpKeyId });
const paged = inTenant.extend({
  after: z.string().max(limits.keyChars).optional().describe("The `next` of the page before"),
  limit: z.coerce.number().int().min(1).max(limits.pageItems).default(limits.pageItems),
});

const key = z.object({ keyId: z.string(), ...keyFacts.shape });
const subject = z.object({ id: z.string(), ...trustTerms.shape, createdAt: instant });

export function signingRoutes(backend: Backend): Route[] {
  async function sendAnonymously(request: Request, field: string): Promise<string> {
    const reply = await backend.host().sendAnonymously(request);
    if (reply.ok) return String(reply.result[field]);
    const { code, message, details } = reply.error;
    if (code === "rate_limited") throw new RetryLater(code, message, Number(details?.retryAfterMs));
    if (code === "issuer_unavailable") throw new RetryLater(code, message, signingLimits.issuerRefetchMs);
    // The partition changed owner between the commit and the reply, and the log does not store signatures.
    if (code === "result_not_kept")
      throw new RetryLater("unavailable", "the signature was lost; ask again", 0);
    throw new LatchlogError(code, message);
  }

  function listing(path: string, summary: string, actor: string, item: z.ZodType): Route {
    return route({
      method: "GET",
      path,
      summary,
      access: "admin",
      query: paged,
      returns: z.object({ items: z.array(item), next: z.string().optional() }),
      handle: ({ query: { tenant, ...data } }) =>
        sendAsAdmin(backend, { tenant, actor, command: "list", data }),
    });
  }

  return [
    route({
      method: "POST",
      path: "/sign",
      summary: "Sign the body with an OpenPGP key, and give the detached signature",
      access: { bearer: "an OIDC token of a trusted subject" },
      query: ofKey,
      body: bytes,
      bodyBytes: authLimits.signedBytes,
      returns: "application/pgp-signature",
      async handle({ query: { tenant, keyId }, body, bearer: token, requestId: correlationId }) {
        const data = { token, payload: Buffer.from(body).toString("base64") };
        const request = { tenant, actor: signingKey.name, key: keyId, command: "sign", data, correlationId };
        return sendAnonymously(request, "signature");
      },
    }),
    route({
      method: "GET",
      path: "/public-key",
      summary: "An OpenPGP key's public part, armored",
      access: "public",
      query: ofKey,
      returns: "application/pgp-keys",
      handle: ({ query: { tenant, keyId } }) =>
        sendAnonymously({ tenant, actor: signingKey.name, key: keyId, command: "get" }, "publicKey"),
    }),
    route({
      method: "POST",
      path: "/admin/keys",
      summary: "Store an OpenPGP private key, or replace it",
      access: "admin",
      query: inTenant,
      body: signingKey.commands.store.input,
      bodyBytes: limits.commandBytes,
      returns: key.extend({ replaced: z.boolean() }),
      handle: ({ query, body: data, requestId: correlationId }) =>
        sendAsAdmin(backend, { ...query, actor: signingKey.name, command: "store", data, correlationId }),
    }),
    listing("/admin/keys", "List the OpenPGP keys", signingKey.name, key.extend({ storedAt: instant })),
    route({
      method: "DELETE",
      path: "/admin/keys/:id",
      summary: "Delete an OpenPGP key for good, and say whether it existed",
      access: "admin",
      params: z.object({ id: pgpKeyId }),
      query: inTenant,
      returns: z.object({ existed: z.boolean() }),
      handle: ({ params, query, requestId: correlationId }) =>
        sendAsAdmin(backend, {
          ...query,
          actor: signingKey.name,
          key: params.id,
          command: "delete",
          correlationId,
        }),
    }),
    route({
      method: "POST",
      path: "/admin/subjects",
      summary: "Trust the subjects of an issuer that begin with a prefix to sign",
      access: "admin",
      query: inTenant,
      body: trust.commands.add.input,
      returns: subject,
      handle: ({ query, body: data, requestId: correlationId }) =>
        sendAsAdmin(backend, { ...query, actor: trust.name, command: "add", data, correlationId }),
    }),
    listing("/admin/subjects", "List who is trusted to sign", trust.name, subject),
    route({
      method: "DELETE",
      path: "/admin/subjects/:id",
      summary: "Stop trusting a prefix",
      access: "admin",
      params: z.object({ id: z.string() }),
      query: inTenant,
      returns: z.object({ id: z.string() }),
      async handle({ params, query, requestId: correlationId }) {
        await sendAsAdmin(backend, {
          ...query,
          actor: trust.name,
          key: params.id,
          command: "remove",
          correlationId,
        });
        return params;
      },
    }),
  ];
}
