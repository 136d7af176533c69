// Someone who finds a leaked secret is likely to paste it into the console. This module keeps such secrets out
// of URLs and out of the log.
import { token } from "./api.js";

/** Each pattern matches one kind of secret, and captures its public part. */
const secretPatterns = [
  // A token consists of its ID, a full stop and 43 random characters.
  /(g\d+[:.][a-z\d-]+[:.]\d+[:.]\w+_[\w-]+)\.[\w-]{43}/,
  // An API key consists of any prefix and 43 random characters. To rule out words and hex strings, the pattern
  // requires a capital letter after a lower-case one.
  /(?<![\w-]|:\d+:)(?=[\w-]*[a-z]\d*[A-Z])([\w-]{8,23})[\w-]{36}(?![\w-])/,
  /(whsec_)[\w+/]{32}/,
];

/** If the text contains a secret, returns the ID or prefix that identifies the secret. Otherwise returns the text. */
export function publicPart(text: string): string {
  const adminToken = token.get() ?? "";
  // Ignore a short admin token. In a trial it may be a word such as "admin", which is also a valid search.
  if (adminToken.length >= 12 && text.includes(adminToken)) return "";
  return secretPatterns.map((pattern) => pattern.exec(text)?.[1]).find(Boolean) ?? text;
}
