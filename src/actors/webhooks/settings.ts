import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { signingLimits } from "../../signing/limits.js";
import { patterns } from "../feeds/feed-fields.js";
import { authLimits } from "../shared/limits.js";

/** In its normal form, so that what is stored and shown is what is dialled: `0x7f.1` reads `127.0.0.1`. */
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

/** Also as OpenSSL and Node print it, with colons and in capitals. */
export const fingerprint = z
  .string()
  .transform((text) => text.replaceAll(":", ""))
  .pipe(sha256Hex);

const retrySeconds = z
  .array(z.int().min(1).max(authLimits.webhookRetrySeconds))
  .max(authLimits.webhookRetries);

/** As Standard Webhooks has it: 24 to 64 random bytes. */
export const signingSecret = z.string().refine((text) => {
  const key = Buffer.from(text.slice("whsec_".length), "base64");
  return key.length >= 24 && key.length <= 64 && text === `whsec_${key.toString("base64")}`;
}, 'expected "whsec_" and then 24 to 64 random bytes in base64');

export const newSettings = z.strictObject({
  url,
  types: patterns.default(["*"]),
  namespaces: patterns.default(["*"]),
  retrySeconds: retrySeconds.default([1, 2, 4, 8, 16, 32].map((minutes) => minutes * 60)),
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
