import { parseOrThrow, slug } from "../base/schemas.js";
import type { Partition } from "../routing/layout.js";

export const defaultNamespace = "latchlog";

/** The callers that are Latchlog itself. No user's name can begin with an underscore. */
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

export type SnapshotKind = "snap" | "base";

/** Every stream and subject of one namespace. No token is ever a user's free text. */
export class SubjectNames {
  constructor(readonly namespace: string = defaultNamespace) {
    parseOrThrow(slug, namespace, "namespace", "invalid_option");
  }

  log({ streamGroup, name }: Pick<Partition, "streamGroup" | "name">): StreamSubject {
    return { stream: this.stream("log", streamGroup), subject: this.subject("log", name) };
  }

  queue({ streamGroup, name }: Pick<Partition, "streamGroup" | "name">, caller = "*"): StreamSubject {
    return { stream: this.stream("queue", streamGroup), subject: this.subject("cmd", caller, name) };
  }

  /** Queued commands that came without a route. */
  intake(caller = "*"): StreamSubject {
    return { stream: this.stream("intake"), subject: this.subject("cmd", caller) };
  }

  call(caller: string, partition?: Partition): string {
    return partition ? this.subject("call", caller, partition.name) : this.subject("call", caller);
  }

  /** Snapshots or bases. `path` is a partition's name and what follows it. */
  snapshots(kind: SnapshotKind, group: string, path: string): StreamSubject {
    return { stream: this.stream(kind, group), subject: this.subject(kind, path) };
  }

  /** The streams that keep only the last message of each subject. */
  register(kind: "meta" | "key" | "fence", name: string): StreamSubject {
    return { stream: this.stream(kind), subject: this.subject(kind, name) };
  }

  lease(caller = "*", id = "*"): StreamSubject {
    return { stream: this.stream("lease"), subject: this.subject("lease", caller, id) };
  }

  subject(...tokens: string[]): string {
    return `${this.namespace}.${tokens.join(".")}`;
  }

  /** The caller that a subject names. NATS's permissions vouch for it. */
  callerIn(subject: string): string {
    return subject.split(".", 3)[2] ?? "";
  }

  private stream(...tokens: string[]): string {
    return this.subject(...tokens).replaceAll(".", "_");
  }
}
