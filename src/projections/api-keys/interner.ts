const maxEntries = 10_000;

/** Keeps one copy of values that repeat: a million keys have a few tenants and a few lists of scopes. */
export class Interner {
  private readonly texts = new Map<string, string>();
  private readonly lists = new Map<string, readonly string[]>();

  text(text: string): string {
    return this.texts.get(text) ?? intern(this.texts, text, text);
  }

  /** A frozen copy. */
  list(items: readonly string[]): readonly string[] {
    const key = JSON.stringify(items);
    return this.lists.get(key) ?? intern(this.lists, key, Object.freeze([...items]));
  }
}

/** Where values do not repeat, the pool would only add to their cost. So a full one starts afresh. */
function intern<Value>(values: Map<string, Value>, key: string, value: Value): Value {
  if (values.size === maxEntries) values.clear();
  values.set(key, value);
  return value;
}
