const maxEntries = 10_000;

/**
 * Saves memory by sharing one copy of each repeated value. A million API keys typically have only a few
 * tenants and a few lists of scopes.
 */
export class Interner {
  private readonly texts = new Map<string, string>();
  private readonly lists = new Map<string, readonly string[]>();

  text(text: string): string {
    return this.texts.get(text) ?? intern(this.texts, text, text);
  }

  /** Returns a shared, frozen copy of the list. */
  list(items: readonly string[]): readonly string[] {
    const key = JSON.stringify(items);
    return this.lists.get(key) ?? intern(this.lists, key, Object.freeze([...items]));
  }
}

/** Adds a value, first clearing the map if it is full. This bounds the waste when values do not repeat. */
function intern<Value>(values: Map<string, Value>, key: string, value: Value): Value {
  if (values.size === maxEntries) values.clear();
  values.set(key, value);
  return value;
}
