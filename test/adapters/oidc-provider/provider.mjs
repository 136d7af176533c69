// The provider that the tests drive, with every feature that stores something.
import { once } from "node:events";
import Provider from "oidc-provider";

export const issuer = "https://login.example";
export const redirectUri = "https://app.example/callback";
export const clientSecret = "the-secret-of-the-client-named-app";

export const preAuthorized = "urn:ietf:params:oauth:grant-type:pre-authorized_code";

const grantTypes = ["authorization_code", "refresh_token", "client_credentials"];
const decoupledGrantTypes = [
  "urn:ietf:params:oauth:grant-type:device_code",
  "urn:openid:params:grant-type:ciba",
];
const client = { redirect_uris: [redirectUri], id_token_signed_response_alg: "ES256" };

/** Starts a provider. Both the provider and its client `signer` sign with `jwk`. */
export async function startProvider(adapter, jwk) {
  const { d: _, ...publicJwk } = jwk;
  const provider = new Provider(issuer, {
    adapter,
    jwks: { keys: [jwk] },
    cookies: { keys: ["signs the cookies"] },
    clientDefaults: { id_token_signed_response_alg: "ES256" },
    clients: [
      {
        ...client,
        client_id: "app",
        client_secret: clientSecret,
        grant_types: [...grantTypes, ...decoupledGrantTypes, preAuthorized],
        backchannel_token_delivery_mode: "poll",
      },
      {
        ...client,
        client_id: "signer",
        token_endpoint_auth_method: "private_key_jwt",
        jwks: { keys: [publicJwk] },
        grant_types: grantTypes,
      },
    ],
    findAccount: (_, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
    issueRefreshToken: () => true,
    rotateRefreshToken: true,
    renderError(ctx, out) {
      ctx.body = out;
    },
    features: {
      clientCredentials: { enabled: true },
      deviceFlow: { enabled: true },
      introspection: { enabled: true, allowedPolicy: () => true },
      revocation: { enabled: true },
      registration: { enabled: true, initialAccessToken: true },
      registrationManagement: { enabled: true, rotateRegistrationAccessToken: true },
      openid4vci: {
        enabled: true,
        ack: "experimental-01",
        nonceSecret: Buffer.alloc(32, 1),
        preAuthorizedCodeGrant: true,
        credentialConfigurationsSupported: { badge: { format: "dc+sd-jwt", vct: "badge" } },
        issueCredential() {},
      },
      ciba: {
        enabled: true,
        processLoginHint: (_, hint) => hint,
        validateBindingMessage() {},
        validateRequestContext() {},
        verifyUserCode() {},
        async triggerAuthenticationDevice(_, request, { accountId }, { clientId }) {
          const grant = new provider.Grant({ accountId, clientId });
          grant.addOIDCScope("openid");
          await grant.save();
          await provider.backchannelResult(request, grant);
        },
      },
    },
  });
  provider.proxy = true;
  const server = provider.listen(0, "127.0.0.1");
  await once(server, "listening");
  return { provider, server, port: server.address().port };
}

/** Awaits `before(model, method, ...given)` ahead of each call to the adapter. */
export function watched(adapter, before) {
  const methods = ["upsert", "find", "findByUid", "findByUserCode", "consume", "destroy", "revokeByGrantId"];
  return (model) => {
    const real = adapter(model);
    const watch = (method) => [
      method,
      async (...given) => {
        await before(model, method, ...given);
        return real[method](...given);
      },
    ];
    return Object.fromEntries(methods.map(watch));
  };
}
