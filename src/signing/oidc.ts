import {
  type CryptoKey,
  decodeJwt,
  decodeProtectedHeader,
  errors,
  type JWTPayload,
  type JWTVerifyOptions,
  jwtVerify,
} from "jose";
import { limits } from "../engine/base/limits.js";
import { issuerUnavailable } from "./discovery.js";
import { type KeyFinder, keysOf, type SharedKeys } from "./issuer-keys.js";
import { signingLimits } from "./limits.js";

/** The identity in an OIDC token whose signature is valid. */
export interface Identity {
  readonly issuer: string;
  readonly subject: string;
  /** The subject with GitHub's owner and repository IDs. It equals `subject` unless that has only the names. */
  readonly subjectWithIds: string;
  readonly audiences: readonly string[];
  /** The claims that help an auditor to find the CI job that sent the token. */
  readonly claims: Readonly<Record<string, string>>;
  /** Set if the token must be refused despite its valid signature, for example because it has expired. */
  readonly invalidReason: string | undefined;
}

/** Only asymmetric algorithms are allowed. With a symmetric one, a forger could use the public key as the secret. */
const algorithms = "RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA Ed25519".split(" ");

/** The claims that are copied to the audit entry. They come from RFC 7519, GitHub Actions and GitLab CI. */
const auditedClaims = [
  "jti",
  "ref",
  "sha",
  "actor",
  "repository_owner_id",
  "repository_id",
  "workflow_ref",
  "run_id",
  "user_login",
  "pipeline_id",
  "job_id",
];

interface Verified {
  readonly kind: "verified";
  readonly payload: JWTPayload;
  readonly invalidReason?: string;
}

type Verification = Verified | { readonly kind: "unverified" | "unusableKey" };

/**
 * Verifies a token's signature and validity period. It fetches keys only for a trusted issuer, which is one for
 * which `sharedKeysIfTrusted` returns a cache. It throws `issuer_unavailable` if it cannot get the issuer's
 * keys.
 */
export async function identify(
  token: string,
  now: number,
  sharedKeysIfTrusted: (issuer: string) => SharedKeys | undefined,
  payloadChars: number,
): Promise<Identity | { problem: string }> {
  const { issuer, alg } = decodeUnverified(token) ?? {};
  if (typeof issuer !== "string") return { problem: "the token is not a JWT that names its issuer" };
  if (!algorithms.includes(alg ?? ""))
    return { problem: `the token's algorithm is none of ${algorithms.join(", ")}` };
  const shared = sharedKeysIfTrusted(issuer);
  if (shared === undefined) return { problem: "the token's issuer is not trusted" };

  const options: JWTVerifyOptions = {
    algorithms,
    requiredClaims: ["exp"],
    currentDate: new Date(now),
    clockTolerance: limits.clockSkewMs / 1000,
  };
  let outcome: Verification = { kind: "unverified" };
  for await (const keys of keysOf(issuer).candidateKeys(shared, token.length + payloadChars)) {
    outcome = await verify(token, keys, options);
    if (outcome.kind === "verified") return identityOf(issuer, outcome);
  }
  if (outcome.kind === "unusableKey")
    throw issuerUnavailable(issuer, "the token's key in its JWKS is malformed or too weak");
  return { problem: "the token is not signed by a key of its issuer" };
}

function decodeUnverified(token: string): { issuer: unknown; alg: string | undefined } | undefined {
  try {
    return { issuer: decodeJwt(token).iss, alg: decodeProtectedHeader(token).alg };
  } catch {
    return undefined;
  }
}

async function verify(
  token: string,
  key: KeyFinder | CryptoKey,
  options: JWTVerifyOptions,
): Promise<Verification> {
  try {
    const { payload } = await jwtVerify(token, typeof key === "function" ? key : () => key, options);
    return { kind: "verified", payload };
  } catch (error) {
    // jose checks the claims only after it has verified the signature, so a claim error means that the token is
    // genuine.
    if (error instanceof errors.JWTExpired)
      return { kind: "verified", payload: error.payload, invalidReason: "the token has expired" };
    if (error instanceof errors.JWTClaimValidationFailed) {
      const isEarly = error.claim === "nbf" && error.reason === "check_failed";
      const invalidReason = isEarly
        ? "the token is not valid yet"
        : `the token's ${error.claim} is ${error.reason}`;
      return { kind: "verified", payload: error.payload, invalidReason };
    }
    if (error instanceof errors.JWKSMultipleMatchingKeys) {
      for await (const each of error) {
        const outcome = await verify(token, each, options);
        if (outcome.kind === "verified") return outcome;
      }
    }
    return { kind: error instanceof errors.JOSEError ? "unverified" : "unusableKey" };
  }
}

function identityOf(issuer: string, { payload, invalidReason }: Verified): Identity | { problem: string } {
  const { sub: subject, aud } = payload;
  if (typeof subject !== "string" || subject === "" || subject.length > signingLimits.uriChars) {
    return { problem: `the token needs a subject, of at most ${signingLimits.uriChars} characters` };
  }
  const claims = auditedClaims.flatMap((name) => {
    const value = payload[name];
    const isPlain = typeof value === "string" || typeof value === "number";
    return isPlain ? [[name, String(value).slice(0, signingLimits.nameChars)]] : [];
  });
  const audiences = [aud].flat().filter((audience) => typeof audience === "string");
  const subjectWithIds = withGitHubIds(subject, payload);
  return { issuer, subject, subjectWithIds, audiences, claims: Object.fromEntries(claims), invalidReason };
}

/**
 * Rewrites `repo:acme/app` as `repo:acme@123/app@456`. GitHub issues the first form to older repositories, but
 * their tokens have the IDs as separate claims. A name can pass to another owner, and an ID cannot.
 */
function withGitHubIds(
  subject: string,
  { repository_owner_id: ownerId, repository_id: id }: JWTPayload,
): string {
  if (![ownerId, id].every((each) => typeof each === "string" && /^\d{1,20}$/.test(each))) return subject;
  return subject.replace(/^repo:([^:/@]+)\/([^:/@]+)(?=:|$)/, `repo:$1@${ownerId}/$2@${id}`);
}
