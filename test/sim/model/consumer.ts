import type { ConsumerConfig } from "@nats-io/jetstream";
import { type Network, type Packet, statusPacket } from "./network.js";
import type { Stream } from "./stream.js";

interface Pull {
  readonly reply: string;
  /** The server to which the reader is connected. */
  readonly server: number;
  readonly timer: { cancel(): void };
  messages: number;
  /** Infinite if the request set no limit. */
  bytes: number;
}

/** A pull consumer with one replica, in memory and without acknowledgements. */
export class Consumer {
  private nextSeq: number;
  private delivered = 0;
  private pulls: Pull[] = [];
  private inactivityTimer: { cancel(): void } | undefined;
  private readonly unsubscribe: () => void;

  constructor(
    private readonly network: Network,
    private readonly stream: Stream,
    readonly config: ConsumerConfig,
    readonly server: number,
  ) {
    this.nextSeq = config.opt_start_seq ?? 1;
    const subject = `$JS.API.CONSUMER.MSG.NEXT.${stream.config.name}.${config.name}`;
    this.unsubscribe = network.subscribers.add(subject, {
      receive: (packet, from) => this.pull(packet, from),
    });
    stream.consumers.set(config.name, this);
    this.watchInactivity();
  }

  get pending(): number {
    return this.stream.storeOn(this.server).from(this.nextSeq, this.config.filter_subject).length;
  }

  /** Deletes the consumer. If its server has crashed, the open pull requests are not told. */
  remove({ silently = false } = {}): void {
    for (const pull of this.pulls) this.end(pull, silently ? undefined : [409, "Consumer Deleted"]);
    this.inactivityTimer?.cancel();
    this.unsubscribe();
    this.stream.consumers.delete(this.config.name);
  }

  /** Sends the waiting messages to the open pull requests. */
  deliver(): void {
    if (this.pulls.length === 0) return;
    const { network, stream, config } = this;
    const store = stream.storeOn(this.server);
    const waiting = store.from(this.nextSeq, config.filter_subject);
    for (let index = 0; index < waiting.length; ) {
      const [pull] = this.pulls;
      if (pull === undefined) return;
      const { subject, headers, data, seq, time } = waiting[index];
      const position = [1, seq, this.delivered + 1, `${Math.floor(time)}000000`, waiting.length - index - 1];
      const reply = `$JS.ACK.${stream.config.name}.${config.name}.${position.join(".")}`;
      const bytes = subject.length + reply.length + data.length + (headers?.toString().length ?? 0);
      if (network.listenersOf(pull.reply).length === 0) this.end(pull, undefined);
      else if (bytes > pull.bytes) this.end(pull, [409, "Message Size Exceeds MaxBytes"]);
      else {
        this.send(pull, { subject, reply, headers, data });
        [this.nextSeq, this.delivered, index] = [seq + 1, this.delivered + 1, index + 1];
        [pull.messages, pull.bytes] = [pull.messages - 1, pull.bytes - bytes];
        const hasBytesLeft = pull.bytes > 0 && Number.isFinite(pull.bytes);
        if (pull.messages === 0 || pull.bytes === 0)
          this.end(pull, hasBytesLeft ? [409, "Batch Completed"] : undefined);
      }
    }
    this.nextSeq = Math.max(this.nextSeq, store.lastSeq + 1);
  }

  private pull({ reply, data }: Packet, server: number): void {
    if (!this.stream.connects(server, this.server)) return;
    const { batch, max_bytes, expires } = JSON.parse(data.toString());
    const timer = this.network.scheduler.after(expires / 1e6, () => this.end(pull, [408, "Request Timeout"]));
    const pull = { reply, server, timer, messages: batch, bytes: max_bytes || Number.POSITIVE_INFINITY };
    this.pulls.push(pull);
    this.inactivityTimer?.cancel();
    this.deliver();
  }

  private end(pull: Pull, status: [code: number, text: string] | undefined): void {
    pull.timer.cancel();
    this.pulls = this.pulls.filter((each) => each !== pull);
    const left = {
      "Nats-Pending-Messages": pull.messages,
      "Nats-Pending-Bytes": Number.isFinite(pull.bytes) ? pull.bytes : 0,
    };
    if (status)
      this.send(pull, statusPacket(pull.reply, ...status, status[1] === "Consumer Deleted" ? {} : left));
    if (this.pulls.length === 0) this.watchInactivity();
  }

  private send({ reply, server }: Pull, packet: Packet): void {
    if (this.stream.connects(server, this.server)) this.network.route(packet, -1, reply);
  }

  private watchInactivity(): void {
    this.inactivityTimer?.cancel();
    this.inactivityTimer = this.network.scheduler.after(this.config.inactive_threshold / 1e6, () =>
      this.remove(),
    );
  }
}
