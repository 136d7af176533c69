import type { JetStream } from "../../../src/engine/nats/jetstream.js";
import type { ProcessTestbed } from "./process-testbed.js";

const chunk = Buffer.alloc(1000 * 1024);

/** Publishes to a subject until its stream, or its server's store, has no room for another byte. */
export async function fill(js: JetStream, subject: string): Promise<boolean> {
  for (let bytes = chunk.length; bytes >= 1; ) {
    const refusal = await js.publish(subject, chunk.subarray(0, bytes)).then(
      () => undefined,
      (error) => error,
    );
    if (refusal && !/store is full|insufficient|resource|maximum bytes/.test(refusal.message)) throw refusal;
    if (refusal) bytes = Math.floor(bytes / 16);
  }
  return true;
}

/** Fills each server's store with an unrelated stream, and keeps it full until `during` ends. */
export async function withFullStore(testbed: ProcessTestbed, during: () => Promise<void>): Promise<void> {
  const { js } = testbed;
  const names = testbed.nodes.map((_, index) => `ballast${index}`);
  for (const [index, name] of names.entries()) {
    const placement = names.length > 1 ? { tags: [`node${index}`] } : undefined;
    await testbed.until(`${name} exists`, () =>
      js.manager.streams.add({ name, subjects: [name], placement }),
    );
  }

  await Promise.all(names.map((name) => testbed.until(`${name} has filled the store`, () => fill(js, name))));
  let isOver = false;
  // Keep refilling, because hosts free some space when they trim their queues.
  const toppingUp = testbed.until("the store may be freed", async () => {
    await Promise.allSettled(names.map((name) => fill(js, name)));
    return isOver;
  });
  await Promise.all([during().finally(() => (isOver = true)), toppingUp]);
  for (const name of names) {
    await testbed.until(`${name} is empty`, () => js.manager.streams.purge(name));
  }
}
