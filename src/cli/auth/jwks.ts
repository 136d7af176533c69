import { type Command, InvalidArgumentError } from "commander";
import { hasCode } from "../../engine/base/errors.js";
import { type ClientFlags, clientCommand, withLatch } from "../shared/connection.js";
import { printValue, table } from "../shared/output.js";
import { formatTime, parseSeconds } from "../shared/time.js";

const algorithms = ["RS256", "ES256", "EdDSA"] as const;

interface RotateFlags extends ClientFlags {
  readonly algorithm?: (typeof algorithms)[number];
  readonly overlap?: string;
  readonly every?: string;
  readonly emergency?: boolean;
}

export function addJwks(program: Command): void {
  const jwks = program.command("jwks").description("manage the keys that sign JWTs");
  clientCommand(jwks, "get").description("list the public keys; with --json, print the JWKS").action(get);
  clientCommand(jwks, "rotate")
    .description("make a new key the active one, and wait until every follower knows")
    .option("--algorithm <name>", `${algorithms.join(", ")} (default: as it is, else RS256)`, algorithmNamed)
    .option("--overlap <time>", "how long a replaced key stays, from now on (at first: 24h)")
    .option("--every <time|never>", "how often keys rotate by themselves (at first: 90d)")
    .option("--emergency", "revoke every other key at once, and so every token")
    .action(rotate);
}

async function get(flags: ClientFlags): Promise<void> {
  const { keyManager } = await import("../../actors/signing/key-manager.js");
  const keySet = await withLatch(flags, (latch) => latch.actor(keyManager).get()).catch((error: unknown) => {
    if (!hasCode(error, "not_found")) throw error;
  });
  if (!keySet)
    return printValue(flags, { keys: [] }, ["There is no key. `latchlog jwks rotate` makes the first."]);
  const lines = table(keySet.keys, {
    kid: ({ publicKey }) => publicKey.kid,
    algorithm: ({ publicKey }) => publicKey.alg,
    status: ({ retiresAt }) => (retiresAt === undefined ? "active" : "overlapping"),
    created: ({ createdAt }) => formatTime(createdAt),
    until: ({ retiresAt }) => formatTime(retiresAt ?? keySet.rotatesAt),
  });
  await printValue(flags, { keys: keySet.keys.map(({ publicKey }) => publicKey) }, lines);
}

async function rotate(flags: RotateFlags): Promise<void> {
  const { keyManager } = await import("../../actors/signing/key-manager.js");
  const { algorithm, overlap, every, emergency } = flags;
  const rotation = {
    algorithm,
    emergency,
    overlapSeconds: overlap === undefined ? undefined : parseSeconds(overlap, "--overlap"),
    rotateEverySeconds:
      every === undefined
        ? undefined
        : every.toLowerCase() === "never"
          ? null
          : parseSeconds(every, "--every"),
  };
  const rotated = await withLatch(flags, (latch) =>
    latch.actor(keyManager).rotate(rotation, { until: "everywhere" }),
  );
  const revoked =
    "Every other key is revoked. Verifiers that cache the JWKS trust them until they fetch it again.";
  await printValue(flags, rotated, [`The active key is ${rotated.kid}.`, ...(emergency ? [revoked] : [])]);
}

function algorithmNamed(text: string): RotateFlags["algorithm"] {
  const algorithm = algorithms.find((name) => name.toLowerCase() === text.toLowerCase());
  if (algorithm !== undefined) return algorithm;
  throw new InvalidArgumentError(`Expected one of ${algorithms.join(", ")}.`);
}
