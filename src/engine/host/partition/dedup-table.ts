import { hash } from "node:crypto";
import { limits } from "../../base/limits.js";
import type { Runtime } from "../../base/runtime.js";
import type { Entry } from "../../model/entry.js";

const minuteMs = 60_000;

/**
 * The time until which a command's ID must be remembered. Two hosts' clocks can differ by twice `clockSkewMs`, so
 * the ID is kept that long after the deadline. By then, every host refuses the command as late.
 */
export function deduplicatedUntil(
  { deadline, remember }: Pick<Entry, "deadline" | "remember">,
  time: number,
): number {
  if (remember === "24h") return time + limits.rememberedDayMs;
  return deadline === undefined
    ? time + limits.rememberedMs
    : Math.max(deadline, time) + 2 * limits.clockSkewMs;
}

/**
 * A command's idempotency key: the SHA-256 of a secret salt, the caller and the command ID, as a binary string of
 * 32 characters. The table keeps 96 bits of it. The salt stops callers from choosing IDs that collide.
 */
export type Fingerprint = string;

export function fingerprintOf(salt: string, caller: string, id: string): Fingerprint {
  return hash("sha256", `${salt}${caller} ${id}`, "binary");
}

// A slot is six 32-bit words. Three hold the fingerprint, one holds the second at which the ID expires, and two
// hold the stream sequence of the commit.
const words = 6;
const slotBytes = words * 4;
const [untilWord, seqLowWord, seqHighWord] = [3, 4, 5];
const maxLoad = 0.7;

/**
 * A hash table with open addressing. Nothing is ever removed from it. It is dropped whole once all of its IDs have
 * expired.
 */
class Segment {
  count = 0;
  lastExpirySecond = 0;
  readonly slots: Uint32Array;
  /**
   * Each segment has its own hash function. A snapshot lists IDs in slot order. Loading them with the same hash
   * function would put consecutive IDs in the same few slots.
   */
  private readonly multiplier: number;

  constructor(
    readonly capacity: number,
    random: number,
  ) {
    this.multiplier = Math.floor(random * 2 ** 31) * 2 + 1;
    this.slots = new Uint32Array(capacity * words);
  }

  firstSlotFor(a: number): number {
    return (Math.imul(a, this.multiplier) >>> (Math.clz32(this.capacity) + 1)) * words;
  }

  word(at: number): number {
    return this.slots[at] ?? 0;
  }

  seqAt(at: number): number {
    return this.word(at + seqHighWord) * 2 ** 32 + this.word(at + seqLowWord);
  }

  add(a: number, b: number, c: number, expirySecond: number, seq: number): void {
    const { slots } = this;
    let at = this.firstSlotFor(a);
    while (slots[at + untilWord] !== 0) at = at + words === slots.length ? 0 : at + words;
    slots[at] = a;
    slots[at + 1] = b;
    slots[at + 2] = c;
    slots[at + untilWord] = expirySecond;
    slots[at + seqLowWord] = seq >>> 0;
    slots[at + seqHighWord] = seq / 2 ** 32;
    this.count++;
    this.lastExpirySecond = Math.max(this.lastExpirySecond, expirySecond);
  }

  find(a: number, b: number, c: number, expirySecond: number): number | undefined {
    const { slots } = this;
    let at = this.firstSlotFor(a);
    for (; slots[at + untilWord] !== 0; at = at + words === slots.length ? 0 : at + words) {
      const isIt = slots[at] === a && slots[at + 1] === b && slots[at + 2] === c;
      if (isIt && this.word(at + untilWord) > expirySecond) return this.seqAt(at);
    }
    return undefined;
  }
}

/**
 * IDs with similar lifetimes share segments, so that one long-lived ID cannot keep a million short-lived ones in
 * memory.
 */
interface LifetimeClass {
  readonly upToMs: number;
  readonly maxSlots: number;
  segments: Segment[];
  count: number;
}

/**
 * The deduplication table: the command IDs that one partition has logged, each with the commit that holds its
 * outcome. At full speed there are millions of IDs. They are therefore kept in typed arrays of 24-byte slots,
 * which the garbage collector does not scan.
 */
export class DedupTable {
  private readonly day: LifetimeClass = {
    upToMs: Number.POSITIVE_INFINITY,
    maxSlots: 2 ** 15,
    segments: [],
    count: 0,
  };
  private readonly classes: LifetimeClass[] = [
    { upToMs: 2 * minuteMs, maxSlots: 2 ** 20, segments: [], count: 0 },
    { upToMs: 11 * minuteMs, maxSlots: 2 ** 20, segments: [], count: 0 },
    this.day,
  ];

  constructor(private readonly runtime: Pick<Runtime, "random">) {}

  get size(): number {
    return this.classes.reduce((sum, { count }) => sum + count, 0);
  }

  get daySize(): number {
    return this.day.count;
  }

  /** When the next segment can be freed. */
  get nextExpiryAt(): number {
    return 1000 * Math.min(...this.segments().map(({ lastExpirySecond }) => lastExpirySecond));
  }

  add(id: Fingerprint, until: number, seq: number, now: number): void {
    this.put(wordOf(id, 0), wordOf(id, 4), wordOf(id, 8), Math.ceil(until / 1000), seq, now);
  }

  /** The stream sequence of the commit that holds this command, if it is remembered. */
  find(id: Fingerprint, now: number): number | undefined {
    const a = wordOf(id, 0);
    const b = wordOf(id, 4);
    const c = wordOf(id, 8);
    for (const { segments } of this.classes) {
      for (const segment of segments) {
        const seq = segment.find(a, b, c, now / 1000);
        if (seq !== undefined) return seq;
      }
    }
    return undefined;
  }

  forget(now: number): void {
    for (const lifetime of this.classes) {
      if (lifetime.segments.every(({ lastExpirySecond }) => lastExpirySecond * 1000 > now)) continue;
      lifetime.segments = lifetime.segments.filter(({ lastExpirySecond }) => lastExpirySecond * 1000 > now);
      lifetime.count = lifetime.segments.reduce((sum, { count }) => sum + count, 0);
    }
  }

  /** The time from which no remembered ID points at the commit `seq`, or at an earlier one. */
  neededUntil(seq: number): number {
    let expirySecond = 0;
    for (const segment of this.segments()) {
      for (let at = 0; at < segment.slots.length; at += words) {
        if (segment.seqAt(at) <= seq) expirySecond = Math.max(expirySecond, segment.word(at + untilWord));
      }
    }
    return expirySecond * 1000;
  }

  /**
   * Serialises the IDs up to the commit `seq`, as little-endian slots. It is safe to add IDs while the result is
   * being read.
   */
  encode(seq: number, now: number): Iterable<Buffer> {
    return encodeSegments(this.segments(), seq, now);
  }

  async decode(chunks: AsyncIterable<Buffer>, now: number): Promise<void> {
    let rest: Buffer = Buffer.alloc(0);
    for await (const chunk of chunks) {
      const bytes = Buffer.concat([rest, chunk]);
      const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
      let at = 0;
      for (; at + slotBytes <= bytes.length; at += slotBytes) {
        const word = (index: number): number => view.getUint32(at + 4 * index, true);
        this.put(
          word(0),
          word(1),
          word(2),
          word(untilWord),
          word(seqHighWord) * 2 ** 32 + word(seqLowWord),
          now,
        );
      }
      rest = bytes.subarray(at);
    }
  }

  private put(a: number, b: number, c: number, expirySecond: number, seq: number, now: number): void {
    const leftMs = expirySecond * 1000 - now;
    if (leftMs <= 0) return;
    const lifetime = this.classes.find(({ upToMs }) => leftMs <= upToMs) ?? this.day;
    let segment = lifetime.segments.at(-1);
    if (segment === undefined || segment.count >= segment.capacity * maxLoad) {
      segment = new Segment(
        Math.min(lifetime.maxSlots, 2 ** Math.ceil(Math.log2(2 * lifetime.count + 1024))),
        this.runtime.random(),
      );
      lifetime.segments.push(segment);
    }
    segment.add(a, b, c, expirySecond, seq);
    lifetime.count++;
  }

  private segments(): Segment[] {
    return this.classes.flatMap(({ segments }) => segments);
  }
}

function* encodeSegments(segments: readonly Segment[], seq: number, now: number): Generator<Buffer> {
  const sliceWords = 8192 * words;
  for (const segment of segments) {
    for (let start = 0; start < segment.slots.length; start += sliceWords) {
      const end = Math.min(segment.slots.length, start + sliceWords);
      const view = new DataView(new ArrayBuffer((end - start) * 4));
      let length = 0;
      for (let at = start; at < end; at += words) {
        if (segment.word(at + untilWord) * 1000 <= now || segment.seqAt(at) > seq) continue;
        for (let i = 0; i < words; i++, length += 4) view.setUint32(length, segment.word(at + i), true);
      }
      yield Buffer.from(view.buffer, 0, length);
    }
  }
}

function wordOf(id: Fingerprint, at: number): number {
  const low = id.charCodeAt(at) | (id.charCodeAt(at + 1) << 8);
  return (low | (id.charCodeAt(at + 2) << 16) | (id.charCodeAt(at + 3) << 24)) >>> 0;
}
