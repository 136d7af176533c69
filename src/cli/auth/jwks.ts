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
  readonly delay?: string;
  readonly emergency?: boolean;
}

export function addJwks(program: Command): void {
  const jwks = program.command("jwks").description("manage the keys that sign JWTs");
  clientCommand(jwks, "get").description("list the public keys; with --json, print the JWKS").action(get);
  clientCommand(jwks, "rotate")
    .description("publish a new key that signs after a delay, and wait until every follower has it")
    .option("--algorithm <name>", `${algorithms.join(", ")} (default: as it is, else RS256)`, algorithmNamed)
    .option("--overlap <time>", "how long a replaced key stays, from now on (at first: 24h)")
    .option("--every <time|never>", "how often keys rotate by themselves (at first: 90d)")
    .option("--delay <time>", "how long until the new key signs (default: 1h, or 10 overlaps if shorter)")
    .option("--emergency", "sign with the new key and revoke every other key and token, at once")
    .action(rotate);
}

async function get(flags: ClientFlags): Promise<void> {
  const { keyManager } = await import("../../actors/signing/key-manager.js");
  const keySet = await withLatch(flags, (latch) => latch.actor(keyManager).get()).catch((error: unknown) => {
    if (!hasCode(error, "not_found")) throw error;
  });
  if (!keySet)
    return printValue(flags, { keys: [] }, ["There is no key. `latchlog jwks rotate` makes the first."]);
  const active = keySet.keys.findIndex(({ publicKey }) => publicKey.kid === keySet.activeKid);
  const waiting = keySet.keys.slice(0, active);
  const lines = table(keySet.keys, {
    kid: ({ publicKey }) => publicKey.kid,
    algorithm: ({ publicKey }) => publicKey.alg,
    status: (key) =>
      key === keySet.keys[active] ? "active" : waiting.includes(key) ? "next" : "overlapping",
    created: ({ createdAt }) => formatTime(createdAt),
    activates: ({ createdAt, activatesAt }) => formatTime(activatesAt ?? createdAt),
    until: ({ retiresAt }) => formatTime(retiresAt ?? keySet.rotatesAt),
  });
  await printValue(flags, { keys: keySet.keys.map(({ publicKey }) => publicKey) }, lines);
}

async function rotate(flags: RotateFlags): Promise<void> {
  const { keyManager } = await import("../../actors/signing/key-manager.js");
  const { algorithm, overlap, every, delay, emergency } = flags;
  const rotation = {
    algorithm,
    emergency,
    delaySeconds: delay === undefined ? undefined : delay === "0" ? 0 : parseSeconds(delay, "--delay"),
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
  const { kid, activatesAt } = rotated;
  const outcome =
    activatesAt === undefined
      ? `The active key is ${kid}.`
      : `The next key is ${kid}. It is published now, and starts signing at ${formatTime(activatesAt)}.`;
  await printValue(flags, rotated, [outcome, ...(emergency ? [revoked] : [])]);
}

function algorithmNamed(text: string): RotateFlags["algorithm"] {
  const algorithm = algorithms.find((name) => name.toLowerCase() === text.toLowerCase());
  if (algorithm !== undefined) return algorithm;
  throw new InvalidArgumentError(`Expected one of ${algorithms.join(", ")}.`);
}
