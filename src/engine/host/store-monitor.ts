import { ignore, mentionsFullDisk, messageOf } from "../base/errors.js";
import { apiCodeOf, fullStoreOf, type JetStream } from "../nats/jetstream.js";
import { listStreams } from "../provision/streams.js";
import type { Logger } from "./context.js";

const fullDisk =
  "NATS has stopped writing because its disk is full; free some space, and restart the NATS server unless it is embedded";

/** Finds out from a host's failed writes whether NATS has run out of space, and logs when that begins and ends. */
export class StoreMonitor {
  /** Set while NATS is out of space. */
  problem: string | undefined;
  /** The storage limit for which NATS has refused a write since the last check. */
  private refusal: string | undefined;
  private hasUnansweredWrite = false;
  private isChecking = false;

  constructor(
    private readonly js: JetStream,
    private readonly logger: Logger,
  ) {
    js.onWriteFailed.add((error) => {
      this.hasUnansweredWrite ||= apiCodeOf(error) === undefined;
      this.refusal = fullStoreOf(error) ?? this.refusal;
      this.report(this.problem ?? this.refusal);
    });
  }

  /** Brings `problem` up to date. It makes no request while writes succeed, and never rejects. */
  async check(): Promise<void> {
    if (this.isChecking) return;
    const isDiskSuspect = this.hasUnansweredWrite || this.problem === fullDisk;
    const { refusal } = this;
    [this.isChecking, this.hasUnansweredWrite, this.refusal] = [true, false, undefined];
    try {
      const isDiskFull = isDiskSuspect && (await this.hasFullDisk());
      this.report(isDiskFull ? fullDisk : (this.refusal ?? refusal));
    } catch {
      // NATS is not answering, so nothing new is known.
    } finally {
      this.isChecking = false;
    }
  }

  /**
   * After a disk error, a stream answers no write until its server restarts. It does give the error in answer to a
   * request to delete a message, so this asks it to delete a sequence that no stream ever reaches.
   */
  private async hasFullDisk(): Promise<boolean> {
    const { js } = this;
    for (const stream of await listStreams(js)) {
      // A replicated stream would pass the request to its replicas, to which a sequence past the end suggests damage.
      if ((await js.info(stream)).config.num_replicas > 1) return false;
      const deletion = js.manager.streams.deleteMessage(stream, Number.MAX_SAFE_INTEGER, false);
      if (mentionsFullDisk((await deletion.then(ignore, messageOf)) ?? "")) return true;
    }
    return false;
  }

  private report(problem: string | undefined): void {
    if (problem === this.problem) return;
    this.problem = problem;
    if (problem === undefined) this.logger.info({}, "NATS has space again");
    else this.logger.error({}, problem);
  }
}
