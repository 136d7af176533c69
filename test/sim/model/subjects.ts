/** Whether a subject matches a filter. `*` stands for one token, and `>` for all the remaining tokens. */
export function matches(filter: string, subject: string): boolean {
  if (filter === subject) return true;
  let pattern = patterns.get(filter);
  if (pattern === undefined) {
    if (!/[*>]/.test(filter)) return false;
    const source = filter.replace(/[.$]/g, "\\$&").replaceAll("*", "[^.]+").replace(">", ".+");
    pattern = new RegExp(`^${source}$`);
    patterns.set(filter, pattern);
  }
  return pattern.test(subject);
}

const patterns = new Map<string, RegExp>();

/** Finds the values whose filter matches a subject. It is a trie, with one level for each token. */
export class SubjectTree<T> {
  private readonly values = new Set<T>();
  private readonly children = new Map<string, SubjectTree<T>>();

  /** Returns a function that removes the value again. */
  add(filter: string, value: T): () => void {
    let node: SubjectTree<T> = this;
    for (const token of filter.split(".")) {
      if (!node.children.has(token)) node.children.set(token, new SubjectTree());
      node = node.children.get(token);
    }
    node.values.add(value);
    return () => void node.values.delete(value);
  }

  match(subject: string): T[] {
    const found: T[] = [];
    this.collect(subject.split("."), 0, found);
    return found;
  }

  private collect(tokens: string[], at: number, found: T[]): void {
    if (at === tokens.length) return void found.push(...this.values);
    this.children.get(tokens[at])?.collect(tokens, at + 1, found);
    this.children.get("*")?.collect(tokens, at + 1, found);
    this.children.get(">")?.collect(tokens, tokens.length, found);
  }
}
