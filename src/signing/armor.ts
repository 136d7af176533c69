import type { Refusal } from "../engine/model/decision.js";

/** The reason why an OpenPGP key cannot be used. */
export interface Unusable {
  readonly kind: "unusable";
  readonly error: Refusal;
}

export function unusable(message: string, code = "invalid_private_key"): Unusable {
  return { kind: "unusable", error: { code, message } };
}

const [begin, end] = ["-----BEGIN PGP PRIVATE KEY BLOCK-----", "-----END PGP PRIVATE KEY BLOCK-----"];
const remedy = "export it with `gpg --armor --export-secret-keys ID`";

/**
 * Decodes an ASCII-armored private key into its packets (RFC 9580, section 6.2). It accepts any line endings,
 * indentation and surrounding text, because keys get pasted through editors, YAML and forms. It ignores the
 * checksum, as the RFC requires. The key's own signatures reveal any damage.
 */
export function dearmor(pasted: string): { kind: "decoded"; packets: Uint8Array } | Unusable {
  const text = pasted.replaceAll("\u00a0", " ");
  const [, block, ...more] = text.split(begin);
  if (block === undefined) return unusable(`${describeOther(text)}; ${remedy}`);
  if (more.length > 0) return unusable("it holds several private keys; store one at a time");
  if (!block.includes(end)) return unusable("the key is cut short: its END line is missing");
  const base64 = block
    .slice(0, block.indexOf(end))
    .split(/[\r\n]|\\[rn]/)
    .filter((line) => !line.includes(":"))
    .join("")
    .replace(/\s/g, "")
    .replace(/=[A-Za-z0-9+/]{4}$/, "");
  if (!/^[A-Za-z0-9+/]+={0,2}$/.test(base64)) return unusable("the key is damaged: its lines are not base64");
  return { kind: "decoded", packets: Uint8Array.from(Buffer.from(base64, "base64")) };
}

function describeOther(text: string): string {
  if (text.includes("-----BEGIN PGP PUBLIC KEY BLOCK-----")) return "this is a public key, not a private one";
  if (text.includes("PRIVATE KEY-----")) return "this is an SSH or PEM key, not an OpenPGP one";
  return "this is not an armored OpenPGP private key";
}
