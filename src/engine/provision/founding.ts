import type { StreamInfo } from "@nats-io/jetstream";
import { z } from "zod";
import { hasCode, LatchlogError, messageOf } from "../base/errors.js";
import {
  type Deployment,
  findDeployment,
  type StoredDeployment,
  writeDeployment,
} from "../log/deployment.js";
import { parseStored } from "../log/format.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import { identityKey, identityOf, type JetStream } from "../nats/jetstream.js";
import {
  ensureStreams,
  findStream,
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

/** What an unfinished first start has created. The streams are in the order of their removal. */
interface Leftovers {
  readonly stored: StoredDeployment | undefined;
  readonly streams: readonly StreamInfo[];
}

/**
 * One host's part in a first start. It decides who may clean up after a failure.
 *
 * Each host adds itself to the founders register before it creates anything but the meta stream, and takes itself off
 * if it fails. The host that empties the list removes the streams, and nobody can join an empty list. A host that
 * succeeds or crashes stays listed, so nothing that it relies on is ever removed.
 *
 * A host of the first release ignores that register. So before it removes anything, the cleaning host replaces the
 * deployment record with a fence: a record that names a signing key that does not exist, and that no host can use.
 */
export class Founding {
  hasJoined = false;
  private readonly id: string;
  /** It is set once this host has tried to join. */
  private fence: Deployment | undefined;

  constructor(private readonly js: JetStream) {
    this.id = js.runtime.randomBytes(8).toString("hex");
  }

  /** Waits while another host is removing a failed start. Throws `fenced` if another host joins at the same moment. */
  async join(streams: readonly StreamSpec[], planned: Deployment): Promise<void> {
    const { js } = this;
    this.fence = { ...planned, groups: {}, signingKey: this.id, digestKey: this.id };
    // The meta stream's identity shows which host created it.
    const metadata = { [identityKey]: this.id };
    const meta = registerStream(js.names, streams, "meta").map((spec) => ({ ...spec, metadata }));
    await js.retry(async () => {
      const founders = await readFounders(js);
      if (founders.hosts?.length === 0) {
        const problem = `a host has begun to remove a failed first start from the namespace "${js.names.namespace}"`;
        const remedy = `if that host has died, delete the streams ${js.names.namespace}_*, which hold no data`;
        throw new LatchlogError("unavailable", `${problem}; ${remedy}`);
      }
      const hosts = founders.hosts ?? ((await findDeployment(js)) ? [unlistedFounder] : []);
      await ensureStreams(js, meta, planned.replicas);
      // A write that was reported as `fenced` may have been stored.
      if (!hosts.includes(this.id)) await this.write([...hosts, this.id], founders.seq);
    });
    this.hasJoined = true;
  }

  /** Leaves the first start because of `error`. Resolves to the error to throw, which may say what remains. */
  async abandon(error: unknown): Promise<unknown> {
    // An unanswered request may still create a stream after the others have been removed. The next start continues
    // from what is there instead.
    if (this.fence === undefined || wasUnanswered(error)) return error;
    const code = error instanceof LatchlogError ? error.code : "internal";
    const withNote = (note: string): Error =>
      new LatchlogError(code, `${messageOf(error)}; ${note}`, { cause: error });
    try {
      if (!this.hasJoined) await this.removeUnusedMeta();
      else if (
        (await this.leave(this.fence)) === "kept" &&
        ["layout_mismatch", "nats_refused"].includes(code)
      ) {
        const remedy = `to start afresh, stop every host and delete the streams ${this.js.names.namespace}_*`;
        return withNote(`the namespace has only an unfinished first start, which holds no data: ${remedy}`);
      }
      return error;
    } catch (cause) {
      return withNote(`the streams of this failed start remain (${messageOf(cause)})`);
    }
  }

  /** Removes the meta stream if this host created it and nobody has written to it. */
  private async removeUnusedMeta(): Promise<void> {
    const info = await findStream(this.js, this.streamOf("meta"));
    if (info && identityOf(info) === this.id && info.state.last_seq === 0)
      await removeStream(this.js, info.config.name);
  }

  /** Takes this host off the list, and cleans up if it was the last. `kept` means that other hosts are still listed. */
  private async leave(fence: Deployment): Promise<"kept" | undefined> {
    for (;;) {
      const { seq, hosts = [] } = await this.js.retry(() => readFounders(this.js));
      if (!hosts.includes(this.id)) return undefined;
      // Check the record after reading the list. A host that finishes later is on that list, or changes it.
      const leftovers = await this.js.retry(() => this.findLeftovers());
      if (leftovers === undefined) return undefined;
      const others = hosts.filter((id) => id !== this.id);
      const leftAt = await this.write(others, seq).catch(ignoreFenced);
      if (leftAt === undefined) continue;
      if (others.length > 0) return "kept";
      await this.cleanUp(leftovers, fence, leftAt);
      return undefined;
    }
  }

  /** Resolves to undefined if the record is finished, or a stream that a first start does not write to has a message. */
  private async findLeftovers(): Promise<Leftovers | undefined> {
    const { js } = this;
    // The meta stream goes last, because its empty list keeps the other hosts waiting.
    const rank = (name: string): number => this.rootStreams.indexOf(name);
    const names = (await listStreams(js)).toSorted((a, b) => rank(a) - rank(b));
    const streams = await Promise.all(names.map((name) => js.info(name)));
    const stored = await findDeployment(js);
    const isInUse =
      streams.some((info) => this.hasData(info)) || (stored && !isUnfinished(stored.deployment));
    return isInUse ? undefined : { stored, streams };
  }

  /** Removes the leftovers. It stops at the first sign that someone else has used or replaced them. */
  private async cleanUp({ stored, streams }: Leftovers, fence: Deployment, emptiedAt: number): Promise<void> {
    const { js } = this;
    const meta = streams.at(-1);
    const hasSameMeta = (): Promise<boolean> => js.retry(async () => !!meta && this.isUntouched(meta));
    if (!(await hasSameMeta())) return;
    const fencedAt = await writeDeployment(js, fence, stored?.seq ?? 0).catch(ignoreFenced);
    const holdsFence = async (): Promise<boolean> =>
      (await findDeployment(js))?.deployment.signingKey === this.id;
    /** Lets the next start continue with the streams that remain. */
    const giveUp = async (): Promise<void> => {
      if (fencedAt !== undefined && (await js.retry(holdsFence))) {
        if (stored) await writeDeployment(js, stored.deployment, fencedAt);
        else await js.purge(js.names.register("meta", "deployment"), fencedAt + 1);
      }
      if (await hasSameMeta()) await this.write([this.id], emptiedAt);
    };
    for (const info of streams) {
      // NATS deletes only by name, so each attempt first checks that the name still means the same, unused stream.
      const attempt = async (): Promise<boolean> => {
        if (!(await holdsFence())) return false;
        if (!(await this.isUntouched(info)))
          return (await findStream(this.js, info.config.name)) === undefined;
        await removeStream(js, info.config.name);
        return true;
      };
      const isRemoved = await js.retry(attempt).catch(async (error: unknown) => {
        // The keys exist until only the meta stream is left, and the next start needs them.
        if (hasCode(error, "forbidden") && info !== meta) await giveUp();
        throw error;
      });
      if (!isRemoved) return giveUp();
    }
  }

  /** Whether the stream has the same identity as before, and still has no data. */
  private async isUntouched(before: StreamInfo): Promise<boolean> {
    const now = await findStream(this.js, before.config.name);
    return now !== undefined && identityOf(now) === identityOf(before) && !this.hasData(now);
  }

  private hasData({ config, state }: StreamInfo): boolean {
    return state.last_seq > 0 && !this.rootStreams.includes(config.name);
  }

  private get rootStreams(): string[] {
    return [this.streamOf("key"), this.streamOf("meta")];
  }

  private streamOf(kind: "key" | "meta"): string {
    return this.js.names.register(kind, "*").stream;
  }

  private write(hosts: readonly string[], afterSeq: number): Promise<number> {
    const data = Buffer.from(JSON.stringify({ by: this.id, hosts }));
    return appendIfLastSeq(this.js, { location: this.js.names.register("meta", "founders"), afterSeq, data });
  }
}

function ignoreFenced(error: unknown): undefined {
  if (!hasCode(error, "fenced")) throw error;
}
