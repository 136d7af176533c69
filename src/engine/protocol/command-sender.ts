import { apiCodeOf, hadNoResponders, type JetStream, natsFailure, toBuffer } from "../nats/jetstream.js";
import { Bell, backoffMs, pause } from "../base/waiting.js";
import { asError, hasCode, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { Mailbox } from "./reply-inbox.js";
import { countThatFit } from "./pack.js";
import {
  again,
  awaitReply,
  depart,
  type Flight,
  firstResendMs,
  isPassing,
  isStillInLine,
  type Line,
  outOfTime,
  type Parcel,
  parcelOf,
  parseReplies,
  payloadOf,
  type Sender,
  type Shipment,
} from "./pending-request.js";
import { failure, type Reply } from "./messages.js";

const tickMs = 20;
const storeFailed = 10077;

/**
 * Gets commands to their partition and replies back. The commands of one turn of the event loop go as
 * one message, and each is sent again, unchanged, until it is answered or its time is up.
 */
export class Courier {
  private readonly pending = new Set<Parcel>();
  private pendingBytes = 0;
  private readonly lines = new Map<string, Line>();
  private mailbox: Mailbox<Flight> | undefined;
  private flights = 0;
  /** One timer serves every command. */
  private ticker: NodeJS.Timeout | undefined;
  private readonly emptied = new Bell();

  constructor(private readonly js: JetStream) {
    js.onReconnect.add(() => {
      for (const parcel of this.pending) if (Number.isFinite(parcel.resendAt)) again(parcel);
    });
  }

  send(shipment: Shipment, sender: Sender, inDoubt = false): void {
    if (this.pending.size >= limits.clientPendingCommands || this.pendingBytes >= limits.clientPendingBytes) {
      const bounds = `${limits.clientPendingCommands} commands or ${limits.clientPendingBytes} bytes`;
      const problem = `${bounds} already await a reply in this process`;
      if (inDoubt) sender.failed(new LatchlogError("unavailable", problem));
      else sender.delivered(failure(shipment.id, "overloaded", problem));
      return;
    }
    const parcel = parcelOf(shipment, sender, this.lineFor(shipment), inDoubt);
    this.pending.add(parcel);
    this.pendingBytes += shipment.bytes;
    this.ticker ??= setInterval(() => this.tick(), tickMs);
    this.line(parcel);
  }

  /** Resolves when every command has been answered or has run out of time. */
  async drain(): Promise<void> {
    await this.emptied.until(() => this.pending.size === 0);
    this.tick();
  }

  private lineFor({ subject, lane, company }: Shipment): Line {
    const name = company === undefined ? subject : `${subject} ${company}`;
    let line = this.lines.get(name);
    if (line === undefined) {
      line = { subject, lane, waiting: [], busy: false, heardAt: 0, answeredFlight: 0 };
      if (company !== "none") this.lines.set(name, line);
    }
    return line;
  }

  private line(parcel: Parcel): void {
    const { line } = parcel;
    parcel.resendAt = Number.POSITIVE_INFINITY;
    line.waiting.push(parcel);
    if (line.busy) return;
    line.busy = true;
    setImmediate(() => void this.dispatch(line));
  }

  private async dispatch(line: Line): Promise<void> {
    while (line.waiting.length > 0) {
      const parcels = line.waiting.filter(({ settled }) => !settled);
      const shipments = parcels.map(({ shipment }) => shipment);
      line.waiting = [];
      for (let start = 0, count = 0; start < parcels.length; start += count) {
        count = countThatFit(shipments, start);
        const batch = parcels.slice(start, start + count);
        // One publish at a time: a later message must not be stored while an earlier one is in doubt.
        if (line.lane === "queued") await this.enqueue(line, batch);
        else void this.call(line, batch);
      }
    }
    line.busy = false;
  }

  private async call(line: Line, batch: Parcel[]): Promise<void> {
    const timeout = Math.max(1, ...batch.map(({ giveUpAt }) => giveUpAt - performance.now()));
    const flight = depart(++this.flights, batch);
    awaitReply(batch);
    try {
      const reply = await this.js.nats.request(line.subject, payloadOf(batch), { timeout });
      this.receive(flight, toBuffer(reply.data));
    } catch (cause) {
      const error = natsFailure(cause, `send to ${line.subject}`);
      for (const [index, parcel] of batch.entries()) {
        if (error.code !== "unavailable") this.fail(parcel, error);
        else if (hadNoResponders(cause) && parcel.flight === flight.serial) {
          parcel.inDoubt = flight.doubts[index] ?? true;
          again(parcel, "no host is serving it");
        }
      }
    }
  }

  private async enqueue(line: Line, all: Parcel[]): Promise<void> {
    for (let failures = 0; ; failures++) {
      // A copy of what is stored already gets one try: it must not hold up the line while the queue is full.
      const batch = all.filter(({ settled, stored }) => !settled && !(stored && failures > 0));
      if (batch.length === 0) return;
      const flight = depart(++this.flights, batch);
      try {
        const wanted = batch.some(({ shipment }) => shipment.wantsReply);
        if (wanted) this.mailbox ??= new Mailbox(this.js, (answered, reply) => this.receive(answered, reply));
        await this.js.publish(
          line.subject,
          payloadOf(batch),
          wanted ? this.mailbox?.expect(flight) : undefined,
        );
        for (const parcel of batch) {
          parcel.stored = true;
          if (!parcel.shipment.wantsReply) this.deliver(parcel, undefined);
        }
        return awaitReply(batch);
      } catch (error) {
        const isFull = apiCodeOf(error) === storeFailed && messageOf(error).includes("maximum bytes");
        for (const [index, parcel] of batch.entries()) {
          parcel.problem = messageOf(error);
          if (!hasCode(error, "unavailable")) this.fail(parcel, asError(error));
          else if (parcel.stored) parcel.resendAt = performance.now() + firstResendMs;
          else if (isFull && !flight.doubts[index]) {
            this.deliver(parcel, failure(parcel.shipment.id, "overloaded", "the command queue is full"));
          }
        }
        if (batch.some(({ settled, stored }) => !settled && !stored))
          await pause(backoffMs(failures, 20, 250));
      }
    }
  }

  private receive({ serial, batch, doubts }: Flight, data: Buffer): void {
    const replies = parseReplies(data);
    const now = performance.now();
    for (const [index, parcel] of batch.entries()) {
      const reply = Array.isArray(replies) ? replies[index] : replies;
      // Something other than a host has answered. The command is sent again, as after a silence.
      if (typeof reply?.ok !== "boolean") continue;
      parcel.line.heardAt = now;
      parcel.line.answeredFlight = Math.max(parcel.line.answeredFlight, serial);
      if (reply.ok || reply.position !== undefined) this.deliver(parcel, reply);
      // A refusal that left no entry binds no later copy, which may yet be applied. That one's reply decides.
      else if (parcel.flight !== serial) continue;
      else if (!isPassing(reply.error.code, doubts[index] ?? true)) this.deliver(parcel, reply);
      else again(parcel, reply.error.message);
    }
  }

  private tick(): void {
    const now = performance.now();
    for (const parcel of this.pending) {
      if (this.mailbox?.refusal && parcel.line.lane === "queued") this.fail(parcel, this.mailbox.refusal);
      else if (now >= parcel.giveUpAt) this.fail(parcel, outOfTime(parcel));
      else if (now >= parcel.resendAt && !isStillInLine(parcel, now)) {
        if (parcel.problem === undefined) parcel.silences++;
        this.line(parcel);
      }
    }
    for (const [subject, { batch }] of this.mailbox?.awaited ?? []) {
      if (batch.every(({ settled }) => settled)) this.mailbox?.awaited.delete(subject);
    }
    if (this.pending.size > 0) return;
    for (const [name, { busy }] of this.lines) if (!busy) this.lines.delete(name);
    clearInterval(this.ticker);
    this.ticker = undefined;
  }

  private deliver(parcel: Parcel, reply: Reply | undefined): void {
    if (this.settle(parcel)) parcel.sender.delivered(reply);
  }

  private fail(parcel: Parcel, error: Error): void {
    if (this.settle(parcel)) parcel.sender.failed(error);
  }

  private settle(parcel: Parcel): boolean {
    if (parcel.settled) return false;
    parcel.settled = true;
    this.pending.delete(parcel);
    this.pendingBytes -= parcel.shipment.bytes;
    if (this.pending.size === 0) this.emptied.ring();
    return true;
  }
}
