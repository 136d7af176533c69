/**
 * A cache of at most `most` values, which keeps those in use. It is two maps, and the older is dropped
 * whole when the newer is half of `most` or `idleMs` old, so it needs no timer and no list.
 */
export class Recent<Value> {
  private newer = new Map<string, Value>();
  private older = new Map<string, Value>();
  private turnedAt = performance.now();

  constructor(
    private readonly most: number,
    private readonly idleMs: number,
  ) {}

  get(key: string): Value | undefined {
    if (performance.now() - this.turnedAt >= this.idleMs) this.turn();
    const value = this.newer.get(key);
    if (value !== undefined) return value;
    const old = this.older.get(key);
    return old === undefined ? undefined : this.set(key, old);
  }

  set(key: string, value: Value): Value {
    if (this.newer.size >= this.most / 2) this.turn();
    this.newer.set(key, value);
    return value;
  }

  delete(key: string): void {
    this.newer.delete(key);
    this.older.delete(key);
  }

  private turn(): void {
    this.older = this.newer;
    this.newer = new Map();
    this.turnedAt = performance.now();
  }
}
