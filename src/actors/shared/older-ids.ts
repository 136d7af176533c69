const legacyIdTypes = new Map(
  Object.entries({ session: "ses", ac: "acd", rt: "rft", ch: "cha", at: "rev", co: "cof", vp: "vpr" }),
);

/** Rewrites a legacy type prefix in an ID to the current one. Any other ID is returned unchanged. */
export function normaliseLegacyId(id: string): string {
  const match = /^(g\d+:[^:]+:\d+:)(session|[a-z]{2})_/.exec(id);
  const type = legacyIdTypes.get(match?.[2] ?? "");
  return match && type ? `${match[1]}${type}_${id.slice(match[0].length)}` : id;
}
