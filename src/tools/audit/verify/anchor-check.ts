import { LatchlogError } from "../../../engine/base/errors.js";
import { limits } from "../../../engine/base/limits.js";
import type { Commit } from "../../../engine/log/commit.js";
import { formatPosition } from "../../../engine/log/position.js";
import type { Anchor, Point } from "./anchor.js";

/** What a verification found in one partition. */
export interface PartitionReport {
  readonly partition: string;
  /** The number of valid commits. */
  readonly commits: number;
  readonly entries: number;
  /** The counter of the last valid commit. */
  readonly head: number;
  /** Retention has removed the entries up to this time. */
  readonly trimmedTo: number | undefined;
  /** The counter of the last commit that matched an anchor. */
  readonly anchoredTo: number | undefined;
  /**
   * Set if retention has legitimately trimmed an anchor's commit, so that the anchor no longer proves
   * anything.
   */
  readonly anchorExpired: true | undefined;
  readonly fault: { readonly code: string; readonly message: string; readonly position: string } | undefined;
}

/** The inputs that the verifier trusts. They must not come from whoever stores the log. */
export interface Trust {
  /** In base64url. */
  readonly publicKey?: string | undefined;
  readonly anchors?: readonly Anchor[] | undefined;
  /**
   * The time used to decide whether retention allowed a trim. The default is this machine's clock, because
   * whoever runs NATS controls NATS's clock.
   */
  readonly now?: number | undefined;
}

/**
 * Returns the key that must have made every signature, if the verifier has one. Throws if the trusted inputs
 * name different keys.
 */
export function trustedKey({ publicKey, anchors = [] }: Trust): string | undefined {
  const keys = new Set([publicKey ?? [], anchors.map(({ key }) => key.x)].flat());
  if (keys.size <= 1) return [...keys][0];
  throw new LatchlogError("wrong_public_key", "the anchors and the public key are not all of one deployment");
}

export function assertSameLog(
  { log, ancestors }: Pick<Anchor, "log" | "ancestors">,
  { anchors = [] }: Trust,
): void {
  const other = anchors.find((anchor) => anchor.log !== log && !ancestors.includes(anchor.log));
  if (other === undefined) return;
  const problem = `the anchor is of the log ${other.log}, and this one, ${log}, does not descend from it`;
  throw new LatchlogError("log_replaced", problem);
}

/** A failed check, with the counter of the commit at which to report it. */
class IntegrityError extends LatchlogError {
  constructor(
    code: string,
    readonly counter: number,
    message: string,
  ) {
    super(code, message);
  }
}

type AnchoredPartition = Anchor["partitions"][number] & { readonly takenAt: string };

/**
 * Checks one partition's commits against the anchors. The caller must already have verified their hash chain.
 */
export class AnchorCheck {
  head: Pick<Point, "counter" | "hash"> = { counter: 0, hash: "" };
  private base: Point = { counter: 0, time: 0, hash: "" };
  /**
   * The time of the compaction snapshot. Its own timestamp could be backdated, but the commits up to an
   * anchor cannot be changed. So this time comes from the commit that proposed the snapshot, or else from the
   * first commit after the snapshot.
   */
  private baseTime: number | undefined;
  private entries = 0;
  private anchoredTo: number | undefined;
  private anchorExpired: true | undefined;
  private readonly anchoredPartitions: AnchoredPartition[];
  private readonly now: number;

  constructor(
    private readonly log: string,
    readonly partition: string,
    { anchors = [], now = Date.now() }: Trust = {},
  ) {
    this.now = now;
    this.anchoredPartitions = anchors.flatMap(({ partitions, takenAt }) =>
      partitions
        .filter(({ name, head }) => name === partition && head.counter > 0)
        .map((anchored) => ({ ...anchored, takenAt: new Date(takenAt).toISOString() })),
    );
  }

  begin(base: Point): void {
    [this.base, this.head] = [base, base];
    for (const anchored of this.anchoredPartitions) {
      if (base.counter < anchored.head.counter) continue;
      this.assertTrimWasDue(anchored, Math.max(base.time, anchored.head.time));
      if (base.counter > anchored.head.counter) this.anchorExpired = true;
    }
    this.compare(base);
  }

  check(commit: Commit): void {
    const proposed = commit.marks.nextBase?.at;
    this.baseTime = proposed?.hash === this.base.hash ? proposed.time : (this.baseTime ?? commit.time);
    this.compare(commit);
    for (const anchored of this.anchoredPartitions) {
      if (anchored.head.counter === commit.counter) this.assertTrimWasDue(anchored, this.baseTime);
    }
    this.head = { counter: commit.counter, hash: commit.hash };
    this.entries += commit.entries.length;
  }

  end(): void {
    const { counter } = this.head;
    const further = this.anchoredPartitions.find(({ head }) => head.counter > counter);
    if (further === undefined) return;
    const problem = `${this.positionOf(counter + 1)} is missing`;
    const proof = `at ${further.takenAt} the log reached commit ${further.head.counter}`;
    throw new LatchlogError("log_truncated", `${problem}: ${proof}`);
  }

  /**
   * Builds the partition's report. An error is reported at the first commit that did not pass, unless it
   * names its own commit.
   */
  report(error?: LatchlogError): PartitionReport {
    const { partition, base, head, entries, anchoredTo, anchorExpired } = this;
    const position = this.positionOf(error instanceof IntegrityError ? error.counter : head.counter + 1);
    return {
      partition,
      commits: head.counter - base.counter,
      entries,
      head: head.counter,
      trimmedTo: base.counter > 0 ? base.time : undefined,
      anchoredTo,
      anchorExpired,
      fault: error && { code: error.code, message: error.message, position },
    };
  }

  /**
   * Throws if commits were trimmed before their retention had passed. Someone with the signing key could
   * otherwise sign a compaction snapshot to disguise a deletion as retention.
   */
  private assertTrimWasDue(
    { base: anchoredBase, retentionMs, takenAt }: AnchoredPartition,
    newestTrimmedTime: number,
  ): void {
    const { counter } = this.base;
    if (counter <= anchoredBase.counter) return;
    if (retentionMs !== null && newestTrimmedTime + retentionMs <= this.now + limits.clockSkewMs) return;
    const kept = retentionMs === null ? "for ever" : `for ${retentionMs / 1000} s`;
    const problem = `the commits from ${this.positionOf(anchoredBase.counter + 1)} to ${counter} are gone`;
    throw new IntegrityError(
      "log_truncated",
      anchoredBase.counter + 1,
      `${problem}, but at ${takenAt} they were kept ${kept}`,
    );
  }

  private compare({ counter, hash }: Point): void {
    for (const { head, takenAt } of this.anchoredPartitions) {
      if (head.counter !== counter) continue;
      if (head.hash !== hash) {
        const from = Math.min(counter, (this.anchoredTo ?? this.base.counter) + 1);
        const problem = `${this.positionOf(counter)} is not the commit that was there at ${takenAt}`;
        throw new IntegrityError(
          "log_rewritten",
          counter,
          `${problem}; the first change is in commits ${from} to ${counter}`,
        );
      }
      this.anchoredTo = counter;
    }
  }

  private positionOf(counter: number): string {
    return formatPosition({ log: this.log, partition: this.partition, counter });
  }
}

/**
 * Reports the anchored partitions that are not in `present`, as happens when a whole group has been removed.
 */
export function findMissing(
  log: string,
  present: readonly string[],
  { anchors = [] }: Trust,
): PartitionReport[] {
  const used = anchors.flatMap(({ partitions }) => partitions.filter(({ head }) => head.counter > 0));
  const missing = new Set(used.map(({ name }) => name).filter((name) => !present.includes(name)));
  return Array.from(missing, (name) =>
    new AnchorCheck(log, name).report(new LatchlogError("log_truncated", `all of ${name} is missing`)),
  );
}
