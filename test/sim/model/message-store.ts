import type { Packet } from "./network.js";
import { matches } from "./subjects.js";

export interface StoredPacket extends Packet {
  readonly seq: number;
  readonly time: number;
  /** The space that the message takes, as the real file store counts it. */
  readonly bytes: number;
}

/** One server's copy of a stream's messages, in order of sequence. */
export class MessageStore {
  constructor(
    public lastSeq: number,
    public messages: StoredPacket[] = [],
    public bytes = 0,
  ) {}

  static sizeOf({ subject, headers, data }: Packet): number {
    return 30 + subject.length + data.length + (headers ? 4 + headers.toString().length : 0);
  }

  copy(): MessageStore {
    return new MessageStore(this.lastSeq, [...this.messages], this.bytes);
  }

  append(packet: Packet, time: number): StoredPacket {
    const { subject, headers, data } = packet;
    const stored = { subject, headers, data, seq: ++this.lastSeq, time, bytes: MessageStore.sizeOf(packet) };
    this.messages.push(stored);
    this.bytes += stored.bytes;
    return stored;
  }

  /** Returns how many messages were removed. */
  remove(shouldRemove: (message: StoredPacket) => boolean): number {
    const before = this.messages.length;
    this.messages = this.messages.filter((message) => {
      if (!shouldRemove(message)) return true;
      this.bytes -= message.bytes;
      return false;
    });
    return before - this.messages.length;
  }

  last(filter: string): StoredPacket | undefined {
    return this.messages.findLast(({ subject }) => matches(filter, subject));
  }

  /** The matching messages whose sequence is at least `seq`. */
  from(seq: number, filter = ">"): StoredPacket[] {
    const start = this.messages.findLastIndex((message) => message.seq < seq) + 1;
    return this.messages.slice(start).filter(({ subject }) => matches(filter, subject));
  }

  /** The `state` in a stream's info. */
  state(subjectsFilter?: string) {
    const { messages, bytes, lastSeq } = this;
    const subjects: Record<string, number> = {};
    for (const { subject } of subjectsFilter ? this.from(0, subjectsFilter) : [])
      subjects[subject] = (subjects[subject] ?? 0) + 1;
    return {
      messages: messages.length,
      bytes,
      first_seq: messages[0]?.seq ?? (lastSeq === 0 ? 0 : lastSeq + 1),
      last_seq: lastSeq,
      subjects: Object.keys(subjects).length > 0 ? subjects : undefined,
    };
  }
}
