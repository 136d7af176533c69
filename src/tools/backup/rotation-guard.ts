import { LatchlogError } from "../../engine/base/errors.js";
import { keyLocation, storedKey } from "../../engine/keyring/key-stream.js";
import type { Deployment } from "../../engine/log/deployment.js";
import type { JetStream } from "../../engine/nats/jetstream.js";

/**
 * Throws if a master key rotation is in progress, because a restore cannot read a keyring that is wrapped
 * with two master keys. Returns a function that throws if a rotation has started since this call.
 *
 * Detecting a rotation needs no master key. A rotation first configures the stream to keep old copies, then
 * rewrites the digest key, and finally rewrites the signing key and erases its old copy.
 */
export async function guardAgainstRotation(
  js: JetStream,
  { digestKey, signingKey }: Deployment,
): Promise<() => Promise<void>> {
  const seqOf = async (id: string): Promise<number> => (await js.retry(() => storedKey(js, id))).seq;
  const digestSeq = await seqOf(digestKey);
  const signingSeq = await seqOf(signingKey);
  const { stream, subject } = keyLocation(js, signingKey);
  const { config, state } = await js.retry(() => js.info(stream, subject));
  const hasEverBegun = config.max_msgs_per_subject !== 1;
  if (hasEverBegun && (signingSeq < digestSeq || state.subjects?.[subject] !== 1)) throw rotatingError();
  return async () => {
    if ((await seqOf(digestKey)) !== digestSeq) throw rotatingError();
  };
}

function rotatingError(): LatchlogError {
  const problem = "the master key is being rotated, and a backup taken meanwhile could not be restored";
  const remedy = "take it once `latchlog master-key rotate` has finished";
  return new LatchlogError("rotating", `${problem}; ${remedy}`);
}
