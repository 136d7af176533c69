import { asError, LatchlogError } from "../base/errors.js";
import type { StoredMessage } from "../nats/jetstream.js";
import { type Commit, clockResetAt, decodeCommit, type Head, headOf, SignatureVerifier } from "./commit.js";
import type { Deployment } from "./deployment.js";
import { formatPosition } from "./position.js";

/** Verifies one partition's hash chain, commit by commit: the counters, hashes, log identity and signatures. */
export class Chain {
  /** Why the commit after `head` is invalid. Once this is set, the chain accepts no more commits. */
  error: Error | undefined;
  /** The identities that the log has had, oldest first. Each restore adds one. */
  private readonly lineage: string[];
  private readonly signatures: SignatureVerifier;

  constructor(
    private readonly deployment: Pick<Deployment, "log" | "ancestors" | "publicKeys">,
    private readonly partition: string,
    public head: Head,
  ) {
    this.lineage = [...deployment.ancestors, deployment.log];
    this.signatures = new SignatureVerifier(deployment);
  }

  /** Verifies the next messages, and advances `head`. Returns the commits before the first invalid one. */
  extend(messages: readonly Omit<StoredMessage, "subject">[]): Commit[] {
    const commits: Commit[] = [];
    for (const message of messages) {
      if (this.error !== undefined) break;
      const previous = commits.at(-1) ?? this.head;
      try {
        const commit = decodeCommit(message);
        // A restored log is read from its first message, so skip the commits that the starting head already
        // includes.
        if (previous.seq === 0 && commit.counter <= previous.counter) continue;
        this.assertFollows(commit, previous);
        commits.push(commit);
      } catch (error) {
        this.error = this.errorAt(previous.counter + 1, message.seq, asError(error));
      }
    }
    // Verify only the last signature. Each commit holds the hash of the previous one, so that signature covers the
    // whole batch. If it is invalid, drop that commit and try the one before.
    for (let last = commits.at(-1); last && !this.signatures.verify(last); last = commits.at(-1)) {
      this.error = this.errorAt(last.counter, last.seq, unsignedError());
      commits.pop();
    }
    this.head = headOf(commits.at(-1) ?? this.head);
    return commits;
  }

  /** Verifies one commit's signature, log identity and partition, but not its link to the previous commit. */
  verifyOne(message: StoredMessage): Commit {
    try {
      const commit = decodeCommit(message);
      this.assertBelongs(commit);
      if (!this.signatures.verify(commit)) throw unsignedError();
      return commit;
    } catch (error) {
      throw this.errorAt(undefined, message.seq, asError(error));
    }
  }

  private assertFollows(commit: Commit, previous: Head): void {
    this.assertBelongs(commit);
    if (commit.counter > previous.counter + 1) {
      throw new LatchlogError("log_gap", `it is missing; the next one there is ${commit.counter}`);
    }
    const inOrder =
      commit.counter > previous.counter &&
      commit.epoch >= previous.epoch &&
      (commit.time >= previous.time || clockResetAt(commit) !== undefined) &&
      this.lineage.indexOf(commit.log) >= this.lineage.indexOf(previous.log);
    if (!inOrder || commit.prev !== previous.hash) {
      throw new LatchlogError("log_fork", "it does not follow from the commit before it");
    }
  }

  private assertBelongs(commit: Commit): void {
    if (!this.lineage.includes(commit.log)) {
      throw new LatchlogError("log_replaced", `it belongs to another log, ${commit.log}`);
    }
    if (commit.partition !== this.partition) {
      throw new LatchlogError("log_fork", "it belongs to another partition");
    }
  }

  private errorAt(counter: number | undefined, seq: number, cause: Error): LatchlogError {
    const { partition, deployment } = this;
    const where =
      counter === undefined ? partition : formatPosition({ log: deployment.log, partition, counter });
    const code = cause instanceof LatchlogError && cause.code !== "damaged" ? cause.code : "log_damaged";
    return new LatchlogError(code, `the log stops at ${where} (stream sequence ${seq}): ${cause.message}`);
  }
}

function unsignedError(): LatchlogError {
  return new LatchlogError("log_damaged", "no key of this deployment signed it");
}
