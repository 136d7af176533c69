import { DedupTable } from "../../../src/engine/host/partition/dedup-table.js";
import { QueueProgress } from "../../../src/engine/host/partition/queue-progress.js";
import { isAfter } from "../../../src/engine/log/log-writer.js";
import { measureClockOffset } from "../../../src/engine/nats/clock-offset.js";
import { JetStream } from "../../../src/engine/nats/jetstream.js";
import { Connection } from "../../../src/engine/protocol/connection.js";
import { Router } from "../../../src/engine/routing/router.js";

export const defects: Record<string, () => void> = {
  /** The intake is routed by the latest shard plan, and each partition skips everything before its one cursor. */
  "intake-loss"() {
    Router.prototype.partitionByDefaultPlan = (_, address) => address.partition;
    const { isRedelivery } = QueueProgress.prototype;
    QueueProgress.prototype.isRedelivery = function (pending) {
      return (
        isRedelivery.call(this, pending) ||
        (pending.intakePlace && !isAfter(pending.intakePlace, this.intake))
      );
    };
  },

  /** Whichever server answers a read is believed, even a leader that has lost its replicas. */
  "deposed-leader"() {
    const { info } = JetStream.prototype;
    JetStream.prototype.info = async function (...args) {
      return { ...(await info.apply(this, args)), cluster: undefined };
    };
  },

  /** A client adds the last measured offset to its wall clock, even after that clock has been set. */
  "client-clock"() {
    Connection.prototype.compareClocks = async function () {
      this.measuredMs = (await measureClockOffset(this.js)).offsetMs;
    };
    Connection.prototype.now = function () {
      return this.js.runtime.wallNow() + this.measuredMs;
    };
  },

  /** Commits are sent without an expected sequence, so NATS accepts those of a deposed owner. */
  "no-fence"() {
    const { publish } = JetStream.prototype;
    JetStream.prototype.publish = function (subject, data, headers) {
      if (/\.(log|fence)\./.test(subject)) headers.delete("Nats-Expected-Last-Subject-Sequence");
      return publish.call(this, subject, data, headers);
    };
  },

  "no-dedup"() {
    DedupTable.prototype.find = () => undefined;
  },
};
