/** The files that Latchlog writes, each with a pattern for its first bytes, read as Latin-1. */
const kinds: readonly (readonly [RegExp, string])[] = [
  [/^$/, "empty"],
  [/^latchlog backup\n/, "a backup, which `latchlog restore --check` verifies"],
  [/^latchlog audit archive\n/, "an audit archive, which `latchlog audit verify` takes as its argument"],
  [/^\{"id":".*","time":\d+,"position":/, "a JSON Lines export, which holds no signatures"],
  [/^(\xef\xbb\xbf)?id,time,position,/, "a CSV export, which holds no signatures"],
  [/^\{"format":\d+,"namespace":/, "an anchor, which `latchlog audit verify` takes with --anchor"],
  [/^-----BEGIN PUBLIC KEY-/, "a public key, which `latchlog audit verify` takes with --public-key"],
];

/** Says what a file is, for an error about a file of the wrong kind. The result is empty if that is not known. */
export function fileKindHint(start: Buffer): string {
  const text = start.toString("latin1", 0, 4096);
  const [, kind] = kinds.find(([pattern]) => pattern.test(text)) ?? [];
  return kind === undefined ? "" : `; it is ${kind}`;
}
