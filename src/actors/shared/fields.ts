import { z } from "zod";
import { limits } from "../../engine/base/limits.js";
import { signingLimits } from "../../signing/limits.js";

/**
 * The allowance for clock skew. A verifier whose clock is slow may accept a token or proof this long after it
 * expires.
 */
export const skewSeconds = 300;

export const noInput = z.strictObject({});

/** Short text that a person chooses, such as a name, a scope or a tag. */
export const label = z.string().min(1).max(signingLimits.nameChars);

export const labels = z.array(label).max(signingLimits.listItems);

/** Text that can be used as an actor's key, such as an owner or an API key's ID. */
export const actorKey = z.string().min(1).max(limits.keyChars);
