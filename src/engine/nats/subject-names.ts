import { parseOrThrow, slug } from "../base/schemas.js";
import type { Partition } from "../routing/layout.js";

export const defaultNamespace = "latchlog";

/** Latchlog's own caller names. They cannot clash with a user's, which may not begin with an underscore. */
export const hostCaller = "_host";
export const timerCaller = "_timer";

export function inboxPrefixOf(caller: string): string {
  return `_INBOX_${caller}`;
}

/** A stream, and the subject or filter within it. */
export interface StreamSubject {
  readonly stream: string;
  readonly subject: string;
}

/** `snap` is an ordinary snapshot, which only shortens replay. `base` is a compaction snapshot. */
export type SnapshotKind = "snap" | "base";

/** Builds the stream names and subjects of one namespace. No subject token is ever free text from a user. */
export class SubjectNames {
  constructor(readonly namespace: string = defaultNamespace) {
    parseOrThrow(slug, namespace, "namespace", "invalid_option");
  }

  log({ streams, name }: Partition): StreamSubject {
    return { stream: this.stream(streams.log), subject: this.subject("log", name) };
  }

  /** Where a caller publishes a partition's queued commands. Without a caller, the subject matches all of them. */
  queue({ streams, name, receivesFor }: Partition, caller?: string): StreamSubject {
    const subject = caller ? this.subject("cmd", caller, name) : this.subject("cmd", "*", receivesFor);
    return { stream: this.stream(streams.queue), subject };
  }

  /** The queue for commands that name no partition. */
  intake(caller = "*"): StreamSubject {
    return { stream: this.stream("intake"), subject: this.subject("cmd", caller) };
  }

  /** The subject for commands on the direct lane, which are NATS requests. */
  call(caller: string, partition?: Partition): string {
    return partition ? this.subject("call", caller, partition.name) : this.subject("call", caller);
  }

  /** Where a partition's snapshots of one kind are stored. `id` is a blob's ID. The default matches every blob. */
  snapshots(kind: SnapshotKind, { streams, name }: Partition, id = "*"): StreamSubject {
    return { stream: this.stream(streams[kind]), subject: this.subject(kind, name, id) };
  }

  /** A register: a subject of which only the last message matters. */
  register(kind: "meta" | "key" | "fence", name: string): StreamSubject {
    return { stream: this.stream(kind), subject: this.subject(kind, name) };
  }

  lease(caller = "*", id = "*"): StreamSubject {
    return { stream: this.stream("lease"), subject: this.subject("lease", caller, id) };
  }

  /** Whether the stream is a command queue, the intake or the leases. These make room by themselves. */
  isQueue(stream: string): boolean {
    return /^[^_]+_(queue_|intake$|lease$)/.test(stream);
  }

  subject(...tokens: string[]): string {
    return `${this.namespace}.${tokens.join(".")}`;
  }

  /**
   * Returns the caller's name from a subject. It can be trusted, because NATS permissions let a caller publish only
   * under its own name.
   */
  callerIn(subject: string): string {
    return subject.split(".", 3)[2] ?? "";
  }

  stream(name: string): string {
    return `${this.namespace}_${name}`;
  }
}
