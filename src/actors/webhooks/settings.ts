import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { signingLimits } from "../../signing/limits.js";
import { patterns } from "../feeds/feed-fields.js";
import { authLimits } from "../shared/limits.js";

/** Normalises the URL, so that the stored form is the one that the host connects to: `0x7f.1` becomes `127.0.0.1`. */
const url = z
  .string()
  .max(signingLimits.uriChars)
  .refine((text) => URL.canParse(text) && /^https?:$/.test(new URL(text).protocol), {
    error: "expected an https or http URL",
    abort: true,
  })
  .transform((text) => new URL(text))
  .refine(({ username, password }) => username + password === "", "holds a login, which the log would show")
  .transform(({ origin, pathname, search }) => origin + pathname + search)
  .pipe(z.string().max(signingLimits.uriChars));

/** A certificate's SHA-256. It also accepts the format of OpenSSL and Node, with colons and upper-case digits. */
export const fingerprint = z
  .string()
  .transform((text) => text.replaceAll(":", ""))
  .pipe(sha256Hex);

const retrySeconds = z
  .array(z.int().min(1).max(authLimits.webhookRetrySeconds))
  .max(authLimits.webhookRetries);

/** The delays add up to a little over three days, so that a delivery outlasts a weekend's outage. */
const defaultRetryMinutes = [1, 5, 30, ...[2, 5, 10, 14, 20, 24].map((hours) => hours * 60)];

/** A secret in the Standard Webhooks format, which has 24 to 64 random bytes. */
export const signingSecret = z.string().refine((text) => {
  const key = Buffer.from(text.slice("whsec_".length), "base64");
  return key.length >= 24 && key.length <= 64 && text === `whsec_${key.toString("base64")}`;
}, 'expected "whsec_" and then 24 to 64 random bytes in base64');

export const newSettings = z.strictObject({
  url,
  types: patterns.default(["*"]),
  namespaces: patterns.default(["*"]),
  retrySeconds: retrySeconds.default(defaultRetryMinutes.map((minutes) => minutes * 60)),
  fingerprint: fingerprint.optional(),
});

export const changedSettings = z
  .strictObject({
    url,
    types: patterns,
    namespaces: patterns,
    retrySeconds,
    fingerprint: fingerprint.nullable(),
  })
  .partial();
