// Whoever has found a leaked secret will paste it, and it must reach neither a link nor the log.
import { token } from "./api.js";

/** Each finds a secret, and captures the part of it that is public. */
const secretPatterns = [
  // A token: its ID, a full stop, and 43 random characters.
  /(g\d+[:.][a-z\d-]+[:.]\d+[:.]\w+_[\w-]+)\.[\w-]{43}/,
  // An API key: any prefix, and as many. Words and hex digits have no capital after a small letter.
  /(?<![\w-]|:\d+:)(?=[\w-]*[a-z]\d*[A-Z])([\w-]{8,23})[\w-]{36}(?![\w-])/,
  /(whsec_)[\w+/]{32}/,
];

/** Of a text that holds a secret, the ID or prefix by which it can be found. Any other text stays as it is. */
export function publicPart(text: string): string {
  const adminToken = token.get() ?? "";
  // A trial's token may be a word, such as "admin", that one also searches for.
  if (adminToken.length >= 12 && text.includes(adminToken)) return "";
  return secretPatterns.map((pattern) => pattern.exec(text)?.[1]).find(Boolean) ?? text;
}
