import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { defineFamily, type Family } from "./family.js";
import type { KeyElement } from "./keys.js";

/** An application's IDs may be strings, numbers or bytes. */
const id: z.ZodType<KeyElement, KeyElement> = z.union([z.string(), z.number(), z.instanceof(Uint8Array)]);

function byOne(name: string): Family<[KeyElement]> {
  return defineFamily({ name, key: z.tuple([id]) });
}

function byPair(name: string): Family<[KeyElement, KeyElement]> {
  return defineFamily({ name, key: z.tuple([id, id]) });
}

/**
 * The built-in record families, which every host has. They accept any value. `defineFamily` looks up their
 * lifetimes and secrecy by name. `docs/guides/build/records.md` describes their keys.
 */
export const readyFamilies = Object.freeze({
  // Identity
  identities: byOne("identities"),
  machine_keys: byOne("machine_keys"),
  namespaces: byOne("namespaces"),

  // Indexes
  machine_keys_by_identity: byPair("machine_keys_by_identity"),
  machine_keys_by_namespace: byPair("machine_keys_by_namespace"),
  namespaces_by_identity: byPair("namespaces_by_identity"),
  identity_namespace_memberships: byPair("identity_namespace_memberships"),

  // Authentication
  auth_credentials: byPair("auth_credentials"),
  mfa_secrets: byOne("mfa_secrets"),
  challenges: byOne("challenges"),
  used_nonces: byOne("used_nonces"),

  // OAuth
  oauth_states: byOne("oauth_states"),
  oauth_links: byPair("oauth_links"),
  oauth_links_by_identity: byPair("oauth_links_by_identity"),
  oidc_nonces: byOne("oidc_nonces"),
  jwks_cache: byOne("jwks_cache"),

  // Wallets
  wallet_credentials: byOne("wallet_credentials"),
  wallet_credentials_by_identity: byPair("wallet_credentials_by_identity"),

  // Sessions
  sessions: byOne("sessions"),
  sessions_by_identity: byPair("sessions_by_identity"),
  sessions_by_token_hash: byOne("sessions_by_token_hash"),
  refresh_tokens: byOne("refresh_tokens"),
  refresh_tokens_by_family: byPair("refresh_tokens_by_family"),
  signing_keys: byOne("signing_keys"),

  // Integrations
  integration_services: byOne("integration_services"),
  integration_services_by_cert: byOne("integration_services_by_cert"),
  revocation_events: byPair("revocation_events"),
  processed_event_ids: byOne("processed_event_ids"),
  webhook_delivery_log: byPair("webhook_delivery_log"),

  // Policy
  reputation: byOne("reputation"),
});

/** Returns a host's families by name. A custom family replaces the built-in family of the same name. */
export function familiesWith(custom: readonly Family[]): ReadonlyMap<string, Family> {
  const families = new Map<string, Family>(Object.entries(readyFamilies));
  const named = new Set<string>();
  for (const family of new Set(custom)) {
    if (named.has(family.name)) {
      throw new LatchlogError("invalid_definition", `two families are named ${family.name}`);
    }
    named.add(family.name);
    families.set(family.name, defineFamily(family));
  }
  return families;
}
