import type { Actor } from "../model/actor.js";
import { apiKey } from "./api-key.js";
import { dpopJti } from "./dpop-jti.js";
import { grants } from "./grants.js";
import { subject } from "./subject.js";
import { version } from "./version.js";

export { apiKey, dpopJti, grants, subject, version };

/** The actors that every host serves. */
export const builtInActors: readonly Actor[] = [apiKey, subject, version, grants, dpopJti];
