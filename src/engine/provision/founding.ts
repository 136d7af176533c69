import { z } from "zod";
import { hasCode, LatchlogError, messageOf } from "../base/errors.js";
import { type Deployment, findDeployment } from "../log/deployment.js";
import { parseStored } from "../log/format.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import type { JetStream } from "../nats/jetstream.js";
import {
  ensureStreams,
  listStreams,
  registerStream,
  removeStream,
  type StreamSpec,
  wasUnanswered,
} from "./streams.js";

/** `by` is the host that wrote the list. It makes the bytes of each write unique, as `appendIfLastSeq` requires. */
const foundersSchema = z.object({ by: z.string(), hosts: z.array(z.string()) });

/** Stands for a host of an earlier release, which wrote a record without listing itself. */
const unlistedFounder = "unlisted";

/** A first start is finished once the record lists a group. No host serves a deployment before that. */
export function isUnfinished({ groups }: Deployment): boolean {
  return Object.keys(groups).length === 0;
}

/** Reads the founders register. `hosts` is undefined if it has never been written. */
export async function readFounders(js: JetStream): Promise<{ seq: number; hosts: string[] | undefined }> {
  const message = await js.last(js.names.register("meta", "founders")).catch((error: unknown) => {
    if (hasCode(error, "stream_missing")) return undefined;
    throw error;
  });
  return {
    seq: message?.seq ?? 0,
    hosts: message && parseStored(foundersSchema, message.data, "founders").hosts,
  };
}

/**
 * One host's part in a first start. It decides who may clean up after a failure.
 *
 * Each host adds itself to the founders register before it creates anything but the meta stream, and takes itself off
 * if it fails. The host that empties the list removes the streams, and nobody can join an empty list. A host that
 * succeeds or crashes stays listed, so nothing that it relies on is ever removed.
 */
export class Founding {
  hasJoined = false;
  private readonly id: string;

  constructor(private readonly js: JetStream) {
    this.id = js.runtime.randomBytes(8).toString("hex");
  }

  /** Waits while another host is removing a failed start. Throws `fenced` if another host joins at the same moment. */
  async join(streams: readonly StreamSpec[], replicas: number): Promise<void> {
    const { js } = this;
    await js.retry(async () => {
      const founders = await readFounders(js);
      if (founders.hosts?.length === 0) {
        const problem = `a host has begun to remove a failed first start from the namespace "${js.names.namespace}"`;
        const remedy = `if that host has died, delete the streams ${js.names.namespace}_*, which hold no data`;
        throw new LatchlogError("unavailable", `${problem}; ${remedy}`);
      }
      const hosts = founders.hosts ?? ((await findDeployment(js)) ? [unlistedFounder] : []);
      await ensureStreams(js, registerStream(js.names, streams, "meta"), replicas);
      // A write that was reported as `fenced` may have been stored.
      if (!hosts.includes(this.id)) await this.write([...hosts, this.id], founders.seq);
    });
    this.hasJoined = true;
  }

  /** Leaves the first start because of `error`. If the clean-up fails too, it throws an error that gives both causes. */
  async abandon(error: unknown): Promise<void> {
    // An unanswered request may still create a stream after the others have been removed. The next start continues
    // from what is there instead.
    if (!this.hasJoined || wasUnanswered(error)) return;
    try {
      const seq = await this.leave();
      if (seq !== undefined) await this.removeStreams(seq);
    } catch (cause) {
      const code = error instanceof LatchlogError ? error.code : "internal";
      const problem = `${messageOf(error)}; the streams of this failed start remain (${messageOf(cause)})`;
      throw new LatchlogError(code, problem, { cause: error });
    }
  }

  /** Takes this host off the list. If it was the last, this resolves to the sequence of the empty list. */
  private async leave(): Promise<number | undefined> {
    for (;;) {
      const { seq, hosts = [] } = await this.js.retry(() => readFounders(this.js));
      // Check the record after reading the list. A host that finishes later is on that list, or changes it.
      if (!hosts.includes(this.id) || (await this.isInUse())) return undefined;
      try {
        const emptiedAt = await this.write(
          hosts.filter((id) => id !== this.id),
          seq,
        );
        return hosts.length === 1 ? emptiedAt : undefined;
      } catch (error) {
        if (!hasCode(error, "fenced")) throw error;
      }
    }
  }

  /** Whether the namespace has a finished record, or a message in any stream that a first start does not write to. */
  private async isInUse(): Promise<boolean> {
    const { js } = this;
    return js.retry(async () => {
      const infos = await Promise.all((await this.dataStreams()).map((name) => js.info(name)));
      const stored = await findDeployment(js);
      return (
        infos.some(({ state }) => state.last_seq > 0) ||
        (stored !== undefined && !isUnfinished(stored.deployment))
      );
    });
  }

  /** Removes the meta stream last, because its empty list keeps the other hosts waiting. */
  private async removeStreams(emptiedAt: number): Promise<void> {
    const { js } = this;
    const streams = [...(await js.retry(() => this.dataStreams())), ...this.rootStreams];
    let removed = 0;
    try {
      for (const name of streams) {
        // The meta stream gets one attempt, because a second could remove the one that a new first start has created.
        if (name === streams.at(-1)) await removeStream(js, name);
        else await js.retry(() => removeStream(js, name));
        removed++;
      }
    } catch (error) {
      // If this host may not delete streams, let the next start continue with them, for as long as the keys exist.
      if (hasCode(error, "forbidden") && removed < streams.length - 1) await this.write([this.id], emptiedAt);
      throw error;
    }
  }

  private get rootStreams(): string[] {
    return (["key", "meta"] as const).map((kind) => this.js.names.register(kind, "*").stream);
  }

  private async dataStreams(): Promise<string[]> {
    return (await listStreams(this.js)).filter((name) => !this.rootStreams.includes(name));
  }

  private write(hosts: readonly string[], afterSeq: number): Promise<number> {
    const data = Buffer.from(JSON.stringify({ by: this.id, hosts }));
    return appendIfLastSeq(this.js, { location: this.js.names.register("meta", "founders"), afterSeq, data });
  }
}
