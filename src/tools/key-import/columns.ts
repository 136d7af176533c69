/** The columns that hold one setting of a key, and their names in lower case without spaces or punctuation. */
const settingNames = {
  id: ["id", "keyid"],
  tenant_id: ["tenantid", "tenant"],
  key_hash: ["keyhash", "hash", "sha256"],
  prefix: ["prefix", "keyprefix"],
  name: ["name"],
  scopes: ["scopes", "scope"],
  permissions: ["permissions", "abilities"],
  owner: ["owner"],
  owner_type: ["tokenabletype"],
  tags: ["tags"],
  rate_limit: ["ratelimit", "ratelimitperminute"],
  rate_limit_max: ["ratelimitmax", "ratelimitlimit"],
  rate_limit_window_ms: ["ratelimitwindowms", "ratelimittimewindow", "ratelimitduration"],
  rate_limit_enabled: ["ratelimitenabled"],
  created_at: ["createdat", "created"],
  last_used_at: ["lastusedat", "lastused"],
};

export type Setting = keyof typeof settingNames;

/** Names that stand for a setting only if the table has no better column for it. Earlier names are better. */
const fallbackNames: Partial<Record<Setting, readonly string[]>> = {
  id: ["_id"],
  key_hash: ["key", "apikey", "token", "secret"]
    .flatMap((noun) => [`${noun}hash`, `hashed${noun}`, `${noun}digest`, `${noun}sha256`])
    .concat("digest"),
  owner: ["ownerid", "userid", "referenceid", "tokenableid", "identityid"],
  created_at: ["createdatm", "createdon", "insertedat"],
  last_used_at: ["lastrequest"],
};

/**
 * Names that are read only beside a column that identifies Unkey, better-auth or Laravel Sanctum. In another
 * table, `key` or `token` may hold the secret itself, which must not reach the log.
 */
const productNames: readonly { name: string; setting: Setting; beside: RegExp }[] = [
  { name: "key", setting: "key_hash", beside: /^(refillinterval|ratelimit(max|enabled)|lastrequest)$/ },
  { name: "token", setting: "key_hash", beside: /^(tokenableid|abilities)$/ },
  { name: "start", setting: "prefix", beside: /^(keyauthid|refillinterval|ratelimit(max|enabled))$/ },
];

export const revokedWords = "revoked|deleted|softdeleted|archived|discarded|removed|destroyed|invalidated";
export const disabledWords = "disabled|inactive|deactivated|banned|locked|blocked|suspended|frozen|paused";
const timeSuffix = "(at|atm|atms|on|date|time|timestamp|utc)?";

/** The columns that say whether a key works. A table may have several of each, and all of them are applied. */
const conditionNames = {
  revoked_at: new RegExp(`^(is)?(${revokedWords}|revocation)${timeSuffix}$`),
  disabled: new RegExp(`^(is)?((${disabledWords})${timeSuffix}|expired)$`),
  enabled: /^(is)?(enabled|active|valid)$/,
  status: /^(key)?(status|state)$/,
  expires_at: new RegExp(`^(exp|expire[sd]?|expiry|expiration|notafter|ends?|valid(until|to))${timeSuffix}$`),
  not_before: /^(nbf|notbefore|validfrom|startsat)$/,
  remaining: /^remaining(requests|uses)?$/,
};

export type Condition = keyof typeof conditionNames;

/** What a source's column means. Of several columns for one setting, the one with the lowest `rank` is read. */
export type Column =
  | { readonly kind: "setting"; readonly setting: Setting; readonly rank: number }
  | { readonly kind: "condition"; readonly condition: Condition };

const settings = Object.keys(settingNames).filter((name): name is Setting => name in settingNames);
const conditions = Object.keys(conditionNames).filter((name): name is Condition => name in conditionNames);

export const columnNames: readonly string[] = [...settings, ...conditions];

/** MongoDB's `_id` keeps its underscore, because a document may also have an `id`. */
export function normalise(name: string): string {
  return name === "_id" ? name : name.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");
}

/** Looks up a normalised name. `others` are the normalised names of all the table's columns. */
export function columnOf(name: string, others: readonly string[]): Column | undefined {
  const exact = settings.find((setting) => settingNames[setting].includes(name));
  if (exact !== undefined) return { kind: "setting", setting: exact, rank: 0 };
  for (const setting of settings) {
    const index = fallbackNames[setting]?.indexOf(name) ?? -1;
    if (index !== -1) return { kind: "setting", setting, rank: 1 + index };
  }
  const product = productNames.find(
    (each) => each.name === name && others.some((other) => each.beside.test(other)),
  );
  if (product !== undefined) return { kind: "setting", setting: product.setting, rank: Infinity };
  const condition = conditionOf(name);
  return condition && { kind: "condition", condition };
}

/** Looks up a normalised name among the columns that say whether a key works. */
export function conditionOf(name: string): Condition | undefined {
  return conditions.find((each) => conditionNames[each].test(name));
}

const deadStems =
  /revo[kc]|disab|delet|suspen|block|archiv|discard|remov|destroy|inactiv|deactiv|invalid|expired|banned|frozen|cancel|terminat|retire|compromis|leak|blacklist|den(y|ied)|supersed|trash|purged|obsolete|withdraw|(?<!last)rotated|quarantin|reject|tombston|deprecat|lock(ed|out)|paused|voided|killed|erased|expunge|rescind|exhausted|lapsed|stolen|forbid|decommission|^(is)?(consumed|redeemed|spent)|^(isused|usedat)$/;
const deadWords = /\b(is)?(bans?|del|dead|void|closed|ended|replaced|burn(ed|t))(flag|flg)?\b/;
const limitStems =
  /expir|enab|activ|stat(us|e)|valid|until|whitelist|allow|restrict|approv|lifetime|deadline|cidr|usable/;
const limitWords = /\b(exp|ttl|ends?|live|remaining|(max|not) (age|uses|after|before)|uses left)\b/;

export function wordsOf(name: string): string {
  return name
    .replace(/([a-z])([A-Z])/g, "$1 $2")
    .replace(/\P{L}+/gu, " ")
    .toLowerCase();
}

/** Whether a name suggests keys that no longer work, as `revoked_keys` does. */
export function suggestsDead(name: string): boolean {
  return deadStems.test(normalise(name)) || deadWords.test(wordsOf(name));
}

/** Whether a column may stop a key from working. To ignore such a column could make a dead key work again. */
export function mayDeny(name: string): boolean {
  return suggestsDead(name) || limitStems.test(normalise(name)) || limitWords.test(wordsOf(name));
}
