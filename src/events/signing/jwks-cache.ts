import { z } from "zod";
import { defineEvents } from "../../engine/model/events.js";

/** The JWK members needed to verify a signature (RFC 7517, 7518, 8037). Parsing drops others, such as certificates. */
export const issuerKey = z.object({
  kty: z.enum(["RSA", "EC", "OKP"]),
  kid: z.string().optional(),
  alg: z.string().optional(),
  use: z.string().optional(),
  key_ops: z.array(z.string()).optional(),
  n: z.string().optional(),
  e: z.string().optional(),
  crv: z.string().optional(),
  x: z.string().optional(),
  y: z.string().optional(),
});

export type IssuerKey = z.infer<typeof issuerKey>;

export const jwksCacheEvents = defineEvents("jwksCache", {
  Fetched: z.object({ keys: z.array(issuerKey) }),
});
