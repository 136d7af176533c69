// A fixture is the data that one release stored: its data folder's files, every message of every stream, a
// backup, an audit archive, the secrets that it issued, and its storage rules (see rules.ts).
// NATS's own files are left out, because NATS keeps those compatible.

import { isUtf8 } from "node:buffer";
import { cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import type { StreamConfig } from "@nats-io/jetstream";
import { headers } from "@nats-io/transport-node";
import { vi } from "vitest";
import { HostClock } from "../../src/engine/host/host-clock.js";
import { JetStream } from "../../src/engine/nats/jetstream.js";
import { SubjectNames } from "../../src/engine/nats/subject-names.js";
import { Connection } from "../../src/engine/protocol/connection.js";
import { startEmbedded } from "../../src/tools/embedded/index.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

export const fixturesFolder = join(import.meta.dirname, "../fixtures");
export const masterKey = Buffer.from("a test key, which guards nothing");
export const limiterOptions = { prefix: "login:", secret: "a test secret for a limiter" };
export const encryptionKey = Buffer.from("another test key, for the record");

interface Message {
  readonly seq: number;
  readonly subject: string;
  readonly headers: Record<string, string>;
  readonly text?: string;
  readonly base64?: string;
}

interface Stream {
  readonly config: StreamConfig;
  readonly firstSeq: number;
  readonly lastSeq: number;
  readonly messages: Message[];
}

export const dataOf = ({ text, base64 }: Message) =>
  text === undefined ? Buffer.from(base64, "base64") : Buffer.from(text);

export function fixtureNames(): string[] {
  return readdirSync(fixturesFolder).filter((name) => name.startsWith("format-"));
}

export function readFixture(name: string) {
  const folder = join(fixturesFolder, name);
  const bytesOf = (file: string) => gunzipSync(readFileSync(join(folder, `${file}.gz`)));
  const streams: Stream[] = JSON.parse(bytesOf("streams.json").toString());
  const messagesOn = (kind: string) =>
    streams.flatMap(({ messages }) => messages).filter(({ subject }) => subject.split(".")[1] === kind);
  return {
    streams,
    messagesOn,
    bytesOf,
    facts: JSON.parse(readFileSync(join(folder, "facts.json"), "utf8")),
    rules: JSON.parse(readFileSync(join(folder, "rules.json"), "utf8")),
    /** Unpacks one of the fixture's files, and returns its path. */
    pathOf(file: string): string {
      const path = join(tempFolder(), file);
      writeFileSync(path, bytesOf(file));
      return path;
    },
    /** A data folder as that release left it. */
    async dataDir(): Promise<string> {
      const dataDir = tempFolder();
      cpSync(join(folder, "data"), dataDir, { recursive: true });
      await onNatsOf(dataDir, (js) => Promise.all(streams.map((stream) => loadStream(js, stream))));
      return dataDir;
    },
  };
}

export function writePacked(folder: string, file: string, bytes: Buffer | string): void {
  writeFileSync(join(folder, `${file}.gz`), gzipSync(bytes, { level: 9 }), { flag: "wx" });
}

/** Runs a data folder's NATS with no host. */
export async function onNatsOf<T>(dataDir: string, use: (js: JetStream) => Promise<T>): Promise<T> {
  const embedded = await startEmbedded({ dataDir });
  try {
    const js = await JetStream.connect({ servers: embedded.url, ...embedded.host }, new SubjectNames());
    return await use(js).finally(() => js.nats.close());
  } finally {
    await embedded.stop();
  }
}

export async function dumpStreams(js: JetStream): Promise<Stream[]> {
  const streams: Stream[] = [];
  for await (const { config, state } of js.manager.streams.list()) {
    const location = { stream: config.name, subject: ">" };
    const messages: Message[] = [];
    for (let next = await js.next(location, 1); next; next = await js.next(location, next.seq + 1)) {
      const { seq, subject, data } = next;
      const ours = next.headers?.keys().filter((name) => name.startsWith("Latchlog-")) ?? [];
      const body = isUtf8(data) ? { text: data.toString() } : { base64: data.toString("base64") };
      const kept = Object.fromEntries(ours.map((name) => [name, next.headers.get(name)]));
      messages.push({ seq, subject, headers: kept, ...body });
    }
    const metadata = Object.entries(config.metadata).filter(([name]) => !name.startsWith("_nats."));
    streams.push({
      config: { ...config, metadata: Object.fromEntries(metadata) },
      firstSeq: state.first_seq,
      lastSeq: state.last_seq,
      messages,
    });
  }
  return streams;
}

/** Commits refer to stream sequences, so each message is restored at its original sequence. */
async function loadStream(js: JetStream, { config, firstSeq, lastSeq, messages }: Stream): Promise<void> {
  await js.manager.streams.add({ ...config, first_seq: firstSeq });
  const publish = (message: Message) => {
    const sent = headers();
    for (const [name, value] of Object.entries(message.headers)) sent.set(name, value);
    return js.publish(message.subject, dataOf(message), sent);
  };
  // Nothing refers to a register's sequences, and nearly all of them are gaps, so they are not preserved.
  if (config.max_msgs_per_subject === 1) {
    for (const message of messages) await publish(message);
    return;
  }
  for (let seq = Math.max(1, firstSeq); seq <= lastSeq; seq++) {
    const message = messages.find((each) => each.seq === seq);
    const stored = await publish(message ?? messages[0]);
    if (stored !== seq) throw new Error(`${config.name}: message ${seq} was stored as ${stored}`);
    if (message === undefined) await js.manager.streams.deleteMessage(config.name, seq, false);
  }
}

/** Sets this process's clock and its view of NATS's clock, so that a test does not depend on today's date. */
export function startClockAt(time: number): { advance(ms: number): void } {
  let origin = time - performance.now();
  const now = () => Math.floor(origin + performance.now());
  const RealDate = Date;
  globalThis.Date = new Proxy(RealDate, {
    construct: (target, given) => new target(...(given.length === 0 ? [now()] : given)),
    get: (target, name) => (name === "now" ? now : target[name]),
  });
  const spies = [
    vi.spyOn(JetStream.prototype, "time").mockImplementation(async () => now()),
    vi.spyOn(Connection.prototype, "now").mockImplementation(now),
    vi.spyOn(HostClock.prototype, "now").mockImplementation(now),
  ];
  cleanUp(() => {
    globalThis.Date = RealDate;
    for (const spy of spies) spy.mockRestore();
  });
  return {
    advance(ms) {
      origin += ms;
    },
  };
}
