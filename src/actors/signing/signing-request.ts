import { hash } from "node:crypto";
import { z } from "zod";
import { hasCode, LatchlogError, quote } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { command } from "../../engine/model/command.js";
import { type AuditAttributes, accept, type Refused, refuse } from "../../engine/model/decision.js";
import type { Found } from "../../engine/model/rows.js";
import type { PrepareContext } from "../../engine/model/types.js";
import { issuerKey } from "../../events/signing/jwks-cache.js";
import type { SharedKeys } from "../../signing/issuer-keys.js";
import type { Identity } from "../../signing/oidc.js";
import { tokenBucket } from "../rate-limits/token-bucket.js";
import { authLimits } from "../shared/limits.js";
import { jwksCache } from "./jwks-cache.js";
import type { SigningKeyState } from "./signing-key-state.js";
import { entriesFor, type TrustLookup, type TrustState, trustsAudience, trustsIssuer } from "./trust.js";

type SignContext = PrepareContext<SigningKeyState>;

/** The prepare step's result for a request whose token has a valid signature. */
interface PreparedSignature {
  readonly kind: "verified";
  readonly identity: Identity;
  readonly payloadSha256: string;
  /** False once this identity has exceeded its rate of logged refusals. */
  readonly isAudited: boolean;
  readonly retryAfterMs?: number;
  /** `dataKeyId` identifies the key that was used. `signature` is undefined if the keyring lacked that data key. */
  readonly signed?: { readonly dataKeyId: string; readonly signature: string | undefined };
}

const request = z.strictObject({
  token: z.string().min(1).max(authLimits.oidcTokenChars),
  payload: z
    .base64()
    .min(1, "there is nothing to sign")
    .refine((text) => Buffer.byteLength(text, "base64") <= authLimits.signedBytes, {
      error: `over ${authLimits.signedBytes} bytes`,
    }),
});

/**
 * Signs a payload for the holder of a trusted OIDC token. Every check runs on the host, so no route can bypass
 * one. The prepare step makes the signature, and `decide` then checks the trust and the key again. The caller
 * gets the signature only after the audit entry has been committed.
 */
export const sign = command.upsert({
  input: request,
  directOnly: true,
  secretResult: true,
  alone: true,
  prepare: prepareSignature,
  decide(key: SigningKeyState | undefined, { payload }, context) {
    const { prepared, key: keyId, now } = context;
    if (prepared.kind === "invalidToken") return refuse("invalid_token", prepared.problem);
    const { identity, payloadSha256, isAudited, retryAfterMs, signed } = prepared;
    const { kind, entry, refusal } = authorize(context, identity, keyId);
    const { issuer, subject, claims } = identity;
    const payloadBytes = Buffer.byteLength(payload, "base64");
    const metadata = { payloadSha256, payloadBytes, trustId: entry?.key, claims };
    const audit: AuditAttributes = { issuer, subject, metadata };
    const audited = (refused: Refused): Refused => (isAudited ? refused.audited(audit) : refused);

    if (kind === "refused") return audited(refusal);
    if (retryAfterMs !== undefined) {
      const problem = `this identity may sign ${entry.state.signaturesPerMinute} times a minute`;
      return audited(refuse("rate_limited", problem).detailing({ retryAfterMs }));
    }
    if (key === undefined) {
      const problem = `no key has the ID ${quote(keyId)}; give a primary key's 16 upper-case hex digits`;
      return refuse("not_found", problem).audited(audit);
    }
    if (hasExpired(key, now)) {
      return refuse("key_expired", `the key ${keyId} has expired; renew it and store it again`).audited(
        audit,
      );
    }
    // This refusal is not logged, so the client resends the command and its prepare step runs again.
    if (signed?.dataKeyId !== key.privateKey.key)
      return refuse("unavailable", "the key or the trust has just changed");
    if (signed.signature === undefined) {
      return refuse("key_missing", `the keyring lacks the key ${keyId}; store it again`).audited(audit);
    }
    return accept()
      .returning({ signature: signed.signature, keyId, payloadSha256 })
      .audited({ ...audit, metadata: { ...metadata, signerFingerprint: key.signerFingerprint } });
  },
});

async function prepareSignature(
  { token, payload }: z.output<typeof request>,
  context: SignContext,
): Promise<PreparedSignature | { kind: "invalidToken"; problem: string }> {
  const { state: key, now } = context;
  const { identify } = await import("../../signing/oidc.js");
  const trusted = (issuer: string): SharedKeys | undefined =>
    trustsIssuer(context, issuer) ? sharedKeysOf(issuer, context) : undefined;
  const identity = await identify(token, now, trusted, payload.length);
  if ("problem" in identity) return { kind: "invalidToken", problem: identity.problem };

  const bytes = Buffer.from(payload, "base64");
  const verified = { kind: "verified", identity, payloadSha256: hash("sha256", bytes) } as const;
  const { kind, entry } = authorize(context, identity, context.key);
  // All untrusted subjects of an issuer share one bucket, because anyone can create subjects at a public
  // issuer.
  const bucket = [identity.issuer, entry ? bucketNameOf(identity, entry.state) : ""];
  const retryAfterMs =
    kind === "refused"
      ? undefined
      : await takeToken(context, "sign", bucket, entry.state.signaturesPerMinute);
  if (kind === "refused" || retryAfterMs !== undefined) {
    const isAudited =
      (await takeToken(context, "refusals", bucket, authLimits.refusedSignings)) === undefined;
    return { ...verified, isAudited, retryAfterMs };
  }
  if (key === undefined || hasExpired(key, now)) return { ...verified, isAudited: true };
  const signature = await signatureOf(bytes, key, context);
  return { ...verified, isAudited: true, signed: { dataKeyId: key.privateKey.key, signature } };
}

type Authorization =
  | { readonly kind: "allowed"; readonly entry: Found<TrustState>; readonly refusal?: undefined }
  | { readonly kind: "refused"; readonly entry: Found<TrustState> | undefined; readonly refusal: Refused };

/**
 * Finds the trust entry that lets this identity use this key. A refusal comes with the closest matching entry,
 * if any.
 */
function authorize(
  lookup: TrustLookup,
  { issuer, subject, subjectWithIds, audiences, invalidReason }: Identity,
  keyId: string,
): Authorization {
  const covering = entriesFor(lookup, issuer, [subjectWithIds, subject]);
  const addressed = covering.filter(({ state }) => audiences.includes(state.audience));
  const allowing = addressed.find(({ state }) => state.keyIds?.includes(keyId) ?? true);
  const entry = allowing ?? addressed[0] ?? covering[0];
  if (invalidReason !== undefined)
    return { kind: "refused", entry, refusal: refuse("invalid_token", invalidReason) };
  if (allowing !== undefined) return { kind: "allowed", entry: allowing };
  if (addressed.length > 0) {
    return {
      kind: "refused",
      entry,
      refusal: refuse("key_not_allowed", `this subject may not sign with ${quote(keyId)}`),
    };
  }
  // `quote` would cut the subject short, and an operator needs all of it to write a trust entry.
  const shown = JSON.stringify(subjectWithIds.slice(0, limits.keyChars));
  const refusal = audiences.some((audience) => trustsAudience(lookup, issuer, audience))
    ? refuse("untrusted_subject", `the subject ${shown} is not trusted to sign`)
    : refuse("invalid_token", "the token is for another audience");
  return { kind: "refused", entry, refusal };
}

/**
 * Returns the name of an identity's rate limit bucket. It is the trusted prefix, because a new branch would
 * change the subject. If the prefix covers many GitHub or GitLab repositories, each gets a bucket, so none can
 * starve the others.
 */
function bucketNameOf({ subject, subjectWithIds }: Identity, { subjectPrefix }: TrustState): string {
  const matched = subjectWithIds.startsWith(subjectPrefix) ? subjectWithIds : subject;
  const repository = /^(repo|project_path):[^:]+:/.exec(matched)?.[0] ?? "";
  return repository.length > subjectPrefix.length ? repository : subjectPrefix;
}

/**
 * Takes a token from a rate limit bucket. If the bucket is empty, it returns the milliseconds until a retry can
 * succeed.
 */
async function takeToken(
  { send }: SignContext,
  purpose: "sign" | "refusals",
  bucket: readonly string[],
  perMinute: number,
): Promise<number | undefined> {
  const reply = await send({
    actor: tokenBucket.name,
    key: `signingKey:${purpose}:${hash("sha256", JSON.stringify(bucket))}`,
    command: "take",
    data: { capacity: perMinute, refillPerMinute: perMinute },
  });
  if (reply.ok) return undefined;
  if (reply.error.code === "rate_limited") return Number(reply.error.details?.retryAfterMs);
  throw new LatchlogError("unavailable", `the rate limit cannot be checked: ${reply.error.message}`);
}

const cached = z.object({ keys: z.array(issuerKey), expiresAt: z.number() });

function sharedKeysOf(issuer: string, { send }: SignContext): SharedKeys {
  const cache = { actor: jwksCache.name, key: issuer };
  return {
    async read() {
      const reply = await send({ ...cache, command: "get" });
      return reply.ok ? cached.parse(reply.result) : undefined;
    },
    write: (keys) => send({ ...cache, command: "put", data: { keys } }),
  };
}

/** Unseals the key for each signature, so that no cached copy survives the key's deletion. */
async function signatureOf(
  payload: Uint8Array,
  { privateKey }: SigningKeyState,
  { unseal, now, signal }: SignContext,
): Promise<string | undefined> {
  const { signDetached } = await import("../../signing/openpgp.js");
  try {
    return await signDetached(await unseal(privateKey), payload, now, signal);
  } catch (error) {
    if (hasCode(error, "key_missing")) return undefined;
    throw error;
  }
}

function hasExpired({ expiresAt = Infinity }: SigningKeyState, now: number): boolean {
  return now >= expiresAt;
}
