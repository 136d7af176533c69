const legacyIdTypes = new Map(
  Object.entries({ session: "ses", ac: "acd", rt: "rft", ch: "cha", at: "rev", co: "cof", vp: "vpr" }),
);

/** An ID with an older type prefix, as it is written now. Anything else comes back as it is. */
export function modernId(id: string): string {
  const match = /^(g\d+:[^:]+:\d+:)(session|[a-z]{2})_/.exec(id);
  const type = legacyIdTypes.get(match?.[2] ?? "");
  return match && type ? `${match[1]}${type}_${id.slice(match[0].length)}` : id;
}
