// Shared by the engine's tests: an actor that fails on request, a plain NATS client, and an adjustable clock.
import { connect, createInbox, headers } from "nats";
import { vi } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import { LatchlogError } from "../../../src/engine/base/errors.js";
import { HostClock } from "../../../src/engine/host/host-clock.js";
import type { HostStatus } from "../../../src/engine/protocol/messages.js";
import {
  accept,
  command,
  defineActor,
  defineEvents,
  defineGroup,
  query,
  refuse,
} from "../../../src/index.js";
import type { HostSettings } from "../../../src/server/host.js";
import { deploymentOn } from "../../support/deployment.js";
import { cleanUp } from "../../support/nats/servers.js";

/** One partition per group, so that a host starts quickly and a log is one sequence. */
export const oneRegion = { regions: ["enam"] };

export const noteEvents = defineEvents("note", {
  Written: z.object({ text: z.string(), expiresAt: z.int().optional(), ringAt: z.int().optional() }),
  Rang: z.object({}),
});
const { Written, Rang } = noteEvents;

export interface Note {
  readonly status: "open";
  readonly lines: readonly string[];
  readonly expiresAt?: number;
  readonly ringAt?: number;
}

/** The blocked prepare steps, by their input text. A test releases one by calling its function. */
export const gates = new Map<string, () => void>();

const text = z.strictObject({ text: z.string() });
const nothing = z.strictObject({});

function fail(what: string): never {
  throw new Error(what);
}

export function noteActor(more: { version?: number; migrate?(older: unknown): unknown } = {}) {
  return defineActor({
    ...more,
    events: noteEvents,
    group: defineGroup({ name: "notes", placement: "hashed" }),
    per: "key",
    lifecycle: createMachine({
      initial: "absent",
      states: { absent: { on: { Written: "open" } }, open: { on: { Written: "open", Rang: "open" } } },
    }),
    create: { Written: ({ text, ...times }) => ({ lines: [text], ...times }) },
    evolve: {
      Written: (state: Note, { text, ...times }) =>
        text === "evolve throws" ? fail(text) : { ...state, lines: [...state.lines, text], ...times },
      Rang: ({ ringAt: _, ...state }) => ({ ...state, lines: [...state.lines, "rang"] }),
    },
    expiresAt: (state) => state.expiresAt,
    timer: (state) => (state.ringAt === undefined ? undefined : { at: state.ringAt, command: "ring" }),
    commands: {
      write: command.upsert({
        input: text.extend({ ttlMs: z.int().optional(), ringInMs: z.int().optional() }),
        decide: (state: Note | undefined, { text, ttlMs, ringInMs }, { now }) =>
          accept(
            Written({ text, expiresAt: ttlMs && now + ttlMs, ringAt: ringInMs && now + ringInMs }),
          ).returning({ line: (state?.lines.length ?? 0) + 1 }),
      }),
      ring: command({ input: nothing, internal: true, decide: (_: Note) => accept(Rang({})) }),
      refuse: command.upsert({ input: nothing, decide: (_?: Note) => refuse("no", "as asked") }),
      mint: command.upsert({
        input: nothing,
        secretResult: true,
        decide: (_?: Note) => accept(Written({ text: "minted" })).returning({ secret: "hunter2" }),
      }),
      whisper: command.upsert({
        input: text,
        directOnly: true,
        decide: (_: Note | undefined, { text }) => fail(`cannot take ${text}`),
      }),
      fetch: command.upsert({
        input: text,
        prepare({ text }) {
          if (text === "throws") fail(text);
          if (text === "rejects") return Promise.reject(new Error(text));
          if (text === "refuses") return Promise.reject(new LatchlogError("upstream_down", "try later"));
          if (!text.startsWith("slow")) return Promise.resolve(text.toUpperCase());
          return new Promise<string>((resolve) => gates.set(text, () => resolve(text.toUpperCase())));
        },
        decide: (_: Note | undefined, __, { prepared }) => accept(Written({ text: prepared })),
      }),
      misbehave: command.upsert({
        input: z.strictObject({ how: z.string().transform((how) => (how === "input" ? fail(how) : how)) }),
        decide: (_: Note | undefined, { how }) => faultyHandlers[how]() as ReturnType<typeof accept>,
      }),
      pad: query({
        input: z.strictObject({ chars: z.int(), with: z.string().default("x") }),
        read: (_: Note, input) => ({ padding: input.with.repeat(input.chars) }),
      }),
    },
  });
}

export const faultyHandlers: Record<string, () => unknown> = {
  throws: () => fail("a bug"),
  "throws null": () => {
    throw null;
  },
  "returns nothing": () => undefined,
  "returns a number": () => 7,
  "returns a promise": async () => accept(),
  rejects: async () => fail("a bug"),
  "returns a bigint": () => accept().returning({ count: 1n }),
  "audits a bigint": () => accept(Written({ text: "a" })).audited({ metadata: { count: 1n } }),
  "makes a malformed event": () => accept(Written({ text: 7 })),
  "has a second event that fails": () => accept(Written({ text: "a" }), Written({ text: "evolve throws" })),
};

export const note = noteActor();

export function notesOn(servers: string | string[], settings: HostSettings = {}) {
  const deployment = deploymentOn(servers, { actors: [note], layout: oneRegion, ...settings });
  /** The text of every line that the log holds, in order within each partition. */
  const written = async () =>
    (await deployment.entriesOf("notes"))
      .flatMap(({ events }) => events)
      .map(({ type, data }) => (type === "Rang" ? "rang" : (data as { text: string }).text));
  /** How many messages a stream of this namespace holds. */
  const messageCount = async (stream: string) =>
    (await (await deployment.js()).info(`${deployment.namespace}_${stream}`)).state.messages;
  return { ...deployment, written, messageCount };
}

export const write = (key: string, text: string, more: object = {}) => ({
  actor: "note",
  key,
  command: "write",
  data: { text },
  ...more,
});

type Json = ReturnType<typeof JSON.parse>;

/** A client that uses only the `nats` package and JSON. `route` is a partition's name. */
export async function plainClient(url: string, namespace: string, caller = "admin") {
  const nats = await connect({ servers: url });
  cleanUp(() => nats.close());
  const subject = (verb: string, route?: string) => [namespace, verb, caller, route ?? []].flat().join(".");
  const bytesOf = (body: unknown) => (body instanceof Uint8Array ? body : Buffer.from(JSON.stringify(body)));

  async function direct(body: unknown, route?: string): Promise<Json> {
    return (await nats.request(subject("call", route), bytesOf(body), { timeout: 30_000 })).json();
  }

  function publish(body: unknown, route?: string, replyTo?: string, header = "Latchlog-Reply-To") {
    const sent = headers();
    if (replyTo) sent.set(header, replyTo);
    return nats.jetstream().publish(subject("cmd", route), bytesOf(body), { headers: sent });
  }

  function queued(body: unknown, route?: string, header?: string): Promise<Json> {
    return new Promise((resolve, reject) => {
      const inbox = createInbox();
      nats.subscribe(inbox, { max: 1, callback: (_, message) => resolve(message.json()) });
      publish(body, route, inbox, header).catch(reject);
    });
  }

  /** The status of the first host to answer. */
  const status = async () => (await nats.request(subject("status"))).json<HostStatus>();
  const owned = async () => (await status()).partitions.find(({ name }) => name === "1.notes.enam.0");

  return { nats, subject, direct, queued, publish, status, owned };
}

/** Lets a test shift the clock of this process's hosts, as if NATS's clock had moved too, until the test ends. */
export function hostClock() {
  let aheadMs = 0;
  const spy = vi.spyOn(HostClock.prototype, "now").mockImplementation(() => Date.now() + aheadMs);
  cleanUp(() => spy.mockRestore());
  return {
    advance(ms: number): void {
      aheadMs += ms;
    },
  };
}

export const minuteMs = 60_000;
export const range = (length: number) => Array.from({ length }, (_, index) => index);
export const codeOf = (reply: { ok: boolean; error?: { code: string } }) => reply.error?.code ?? "ok";
