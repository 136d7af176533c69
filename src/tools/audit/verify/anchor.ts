import { createPublicKey, hash, type KeyObject, sign, verify } from "node:crypto";
import { z } from "zod";
import { invariant, LatchlogError } from "../../../engine/base/errors.js";
import { describeIssues, instant, slug } from "../../../engine/base/schemas.js";
import type { HostKeys } from "../../../engine/keyring/keyring.js";
import { type Deployment, logId, publicKey } from "../../../engine/log/deployment.js";
import { assertNotNewer, format } from "../../../engine/log/format.js";
import type { Group } from "../../../engine/model/group.js";
import type { JetStream } from "../../../engine/nats/jetstream.js";
import { retentionMs } from "../../../engine/provision/provision.js";
import { LogRange, logsOf } from "../read/log-range.js";

/**
 * Identifies a commit and, through the hash chain, all the commits before it. Counter 0 is the start of the
 * log, and has no hash.
 */
const pointSchema = z.strictObject({ counter: z.int().min(0), time: instant, hash: z.string() });
export type Point = z.infer<typeof pointSchema>;

/** The signed part of an anchor. The signature covers its compact JSON, with the fields in this order. */
const statementSchema = z.strictObject({
  format: z.literal(format),
  namespace: slug,
  log: logId,
  ancestors: z.array(logId),
  takenAt: instant,
  /** The key that signs both the commits and this anchor. */
  key: z.strictObject({ id: z.string(), x: publicKey }),
  partitions: z.array(
    z.strictObject({
      name: z.string(),
      /** Null for a log that is kept for ever. */
      retentionMs: z.int().nullable(),
      base: pointSchema,
      head: pointSchema,
    }),
  ),
});

export const anchorSchema = statementSchema.extend({ signature: z.string() });

/** A host's signed record of where each partition's log began and ended at one time. It contains no entries. */
export type Anchor = z.infer<typeof anchorSchema>;

function signedText(statement: z.infer<typeof statementSchema>): Buffer {
  return Buffer.from(`latchlog anchor ${hash("sha256", JSON.stringify(statementSchema.parse(statement)))}`);
}

export async function takeAnchor(
  js: JetStream,
  deployment: Deployment,
  groups: readonly Group[],
  { id, key }: HostKeys["signing"],
): Promise<Anchor> {
  const takenAt = await js.time();
  const ranges = await Promise.all(logsOf(js, deployment).map(LogRange.open));
  const pointOf = ({ counter, time, hash }: Point): Point => ({ counter, time, hash });
  const partitions = ranges.map((range) => {
    const { name, group } = range.log.partition;
    const known = groups.find((each) => each.name === group) ?? { name: group, placement: "tenant" };
    const [base, head] = [pointOf(range.start), pointOf(range.validHead())];
    return { name, retentionMs: retentionMs(deployment, known) ?? null, base, head };
  });
  const { log, ancestors } = deployment;
  const x = base64urlOf(createPublicKey(key));
  const { namespace } = js.names;
  const statement = { format, namespace, log, ancestors, takenAt, key: { id, x }, partitions } as const;
  return { ...statement, signature: sign(null, signedText(statement), key).toString("base64") };
}

/**
 * Checks that an anchor is well formed, and signed by the key that it names. The caller must check that this
 * key is trusted.
 */
export function checkAnchor(value: unknown, name: string): Anchor {
  assertNotNewer(value, name);
  const parsed = anchorSchema.safeParse(value);
  if (!parsed.success) {
    const problem = `${name} is not what \`latchlog audit anchor\` writes`;
    throw new LatchlogError("invalid_anchor", `${problem}: ${describeIssues(parsed.error, "")}`);
  }
  const { signature, ...statement } = parsed.data;
  if (verify(null, signedText(statement), keyOf(statement.key.x), Buffer.from(signature, "base64"))) {
    return parsed.data;
  }
  throw new LatchlogError("invalid_anchor", `${name} was changed after it was signed; use another copy`);
}

function keyOf(x: string): KeyObject {
  return createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" });
}

function base64urlOf(key: KeyObject): string {
  const { x } = key.export({ format: "jwk" });
  invariant(x !== undefined, "an Ed25519 key has a public part");
  return x;
}

export function pemOf(x: string): string {
  return keyOf(x).export({ format: "pem", type: "spki" }).toString();
}

/** Parses a public key in PEM or base64url. Returns base64url, which anchors and the deployment record use. */
export function readPublicKey(text: string, name: string): string {
  if (publicKey.safeParse(text.trim()).success) return text.trim();
  const body = /-BEGIN PUBLIC KEY-+([^-]*)-+END/.exec(text)?.[1] ?? "";
  try {
    const key = createPublicKey({ key: Buffer.from(body, "base64"), format: "der", type: "spki" });
    if (key.asymmetricKeyType === "ed25519") return base64urlOf(key);
  } catch {
    // The error below is more helpful than OpenSSL's.
  }
  const remedy = "`latchlog audit public-key` prints the deployment's";
  throw new LatchlogError("invalid_option", `${name} holds no Ed25519 public key; ${remedy}`);
}
