import { createMachine } from "xstate";
import { z } from "zod";
import { limits } from "../../engine/base/limits.js";
import { instantInput } from "../../engine/base/schemas.js";
import { secureUrl } from "../../engine/base/secure-url.js";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { type AuditAttributes, accept, refuse } from "../../engine/model/decision.js";
import { type Found, index } from "../../engine/model/rows.js";
import { search } from "../../engine/model/search.js";
import type { Context } from "../../engine/model/types.js";
import { trustEvents, type trustTerms } from "../../events/signing/trust.js";
import { signingLimits } from "../../signing/limits.js";
import { actorKey, noInput } from "../shared/fields.js";
import { control } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { pgpKeyId } from "./key-id.js";

const { Added, Removed } = trustEvents;

export interface TrustState extends Readonly<z.infer<typeof trustTerms>> {
  readonly status: "trusted";
  readonly createdAt: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Added: "trusted" } },
    trusted: { on: { Removed: "absent" } },
  },
});

const joined = (...parts: string[]): string => JSON.stringify(parts);

const all = index((_: TrustState) => "all");
const byIssuer = index((entry: TrustState) => entry.issuer);
const byAudience = index((entry: TrustState) => joined(entry.issuer, entry.audience));
const byPrefix = index((entry: TrustState) => joined(entry.issuer, entry.subjectPrefix));
const byTerms = index((entry: TrustState) => joined(entry.issuer, entry.audience, entry.subjectPrefix), {
  unique: true,
});

/** Claims are compared exactly, so a stray space would make an entry that never matches. */
const claim = actorKey.regex(/^\S(.*\S)?$/, "expected one line, with no space at either end");

const gitHubIssuer = "https://token.actions.githubusercontent.com";

/** Issuers where anyone can open an account. Each maps to the word that starts all its subjects. */
const publicIssuers = new Map([
  [gitHubIssuer, "repo"],
  ["https://gitlab.com", "project_path"],
]);

const terms = z.strictObject({
  issuer: claim.refine(
    (text) => secureUrl(text) !== undefined && !/[?#\s]/.test(text),
    "expected an HTTPS URL, or an HTTP one on loopback, with no login, query or fragment",
  ),
  audience: claim,
  subjectPrefix: claim.refine((text) => !text.includes("*"), "takes no wildcard; end it at : / or @ instead"),
  exact: z.boolean().default(false),
  keyIds: z.array(pgpKeyId).min(1).max(signingLimits.listItems).optional(),
  signaturesPerMinute: z.int().min(1).max(authLimits.rateCount).default(100),
  expiresAt: instantInput.optional(),
});

const add = command.create({
  input: terms,
  decide(entry, { key: id, now }) {
    if ((entry.expiresAt ?? Infinity) <= now) return refuse("invalid_input", "data.expiresAt: has passed");
    const subjectRoot = publicIssuers.get(entry.issuer);
    if (subjectRoot !== undefined && [subjectRoot, `${subjectRoot}:`].includes(entry.subjectPrefix)) {
      const problem = `would trust everybody at this issuer; name your organisation, as in ${subjectRoot}:acme`;
      return refuse("invalid_input", `data.subjectPrefix: ${problem}`);
    }
    return accept(Added(entry))
      .returning({ id, ...entry, createdAt: now })
      .audited(auditAttributesOf(entry));
  },
});

const remove = command({
  input: noInput,
  decide: (entry: TrustState) => accept(Removed({})).audited(auditAttributesOf(entry)),
});

const list = search({
  input: z.object({}),
  index: all,
  value: () => "all",
  show: ({ status: _, ...entry }) => entry,
});

/**
 * A trust entry, which lets the holders of matching OIDC tokens sign. Nobody may sign without one, because
 * anyone can get a token for any audience from a public issuer.
 */
export const trust = defineActor({
  events: trustEvents,
  group: control,
  per: "key",
  lifecycle,
  create: { Added: (added, { time }) => ({ ...added, createdAt: time }) },
  expiresAt: (entry: TrustState) => entry.expiresAt,
  mostKeys: signingLimits.trustedSubjects,
  indexes: {
    all,
    issuer: byIssuer,
    audience: byAudience,
    prefix: byPrefix,
    "issuer, audience and prefix": byTerms,
  },
  commands: { add, remove, list },
});

/** Whether an entry trusts a GitHub account by its name alone, which someone else could register later. */
export function lacksGitHubIds({
  issuer,
  subjectPrefix,
}: Pick<TrustState, "issuer" | "subjectPrefix">): boolean {
  return issuer === gitHubIssuer && /^repo:(?![^:/@]+@\d)/.test(subjectPrefix);
}

export type TrustLookup = Pick<Context, "find" | "some">;

export function trustsIssuer({ some }: TrustLookup, issuer: string): boolean {
  return some(byIssuer, issuer, () => true);
}

export function trustsAudience({ some }: TrustLookup, issuer: string, audience: string): boolean {
  return some(byAudience, joined(issuer, audience), () => true);
}

/**
 * Returns the entries that match any form of a subject, whatever their audience, with the longest prefix first.
 * GitHub's IDs do not count towards the length, so an entry for one branch comes before an entry for its owner.
 */
export function entriesFor(
  { find }: TrustLookup,
  issuer: string,
  forms: readonly string[],
): Found<TrustState>[] {
  const lengthOf = ({ state }: Found<TrustState>): number => state.subjectPrefix.replace(/@\d+/g, "").length;
  return [...new Set(forms.flatMap(prefixesOf))]
    .flatMap((prefix) => find(byPrefix, joined(issuer, prefix)))
    .filter(({ state }) => !state.exact || forms.includes(state.subjectPrefix))
    .sort((a, b) => lengthOf(b) - lengthOf(a));
}

/**
 * Returns the subject's prefixes that end at a separator, so that `repo:acme/app` does not match
 * `repo:acme/app-evil`.
 */
function prefixesOf(subject: string): string[] {
  const separators = subject.slice(0, limits.keyChars + 1).matchAll(/[:/@]/g);
  const ends = new Set([...Array.from(separators, ({ index: at }) => [at, at + 1]).flat(), subject.length]);
  return Array.from(ends, (end) => subject.slice(0, end)).reverse();
}

function auditAttributesOf({
  issuer,
  subjectPrefix,
}: Pick<TrustState, "issuer" | "subjectPrefix">): AuditAttributes {
  return { issuer, subject: subjectPrefix };
}
