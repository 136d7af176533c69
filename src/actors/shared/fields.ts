import { z } from "zod";
import { limits } from "../../engine/base/limits.js";
import { signingLimits } from "../../signing/limits.js";

/** A verifier whose clock is behind accepts a token or a proof for this long after it should have expired. */
export const skewSeconds = 300;

export const noInput = z.strictObject({});

/** A name, a scope, a tag: anything that people choose. */
export const label = z.string().min(1).max(signingLimits.nameChars);

export const labels = z.array(label).max(signingLimits.listItems);

/** What may be the key of an actor, such as an owner or the ID of an API key. */
export const actorKey = z.string().min(1).max(limits.keyChars);
