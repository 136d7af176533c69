import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { expect } from "vitest";
import { connectTo } from "../../support/nats/servers.js";

/** Checks that `admin` can send commands and read the log, and only `host` can write or destroy it. */
export async function expectOnlyHostWrites(url, passwords, namespace = "latchlog") {
  const host = await connectTo(url, { user: "host", pass: passwords.host });
  const admin = await connectTo(url, { user: "admin", pass: passwords.admin });
  const hostStreams = (await jetstreamManager(host)).streams;
  const adminStreams = (await jetstreamManager(admin)).streams;
  await hostStreams.add({ name: "S", subjects: [`${namespace}.>`] });

  const parts = ["log", "snap", "base", "fence", "meta", "key", "cmd._host"];
  for (const subject of parts.map((part) => `${namespace}.${part}.x`)) {
    await jetstream(host).publish(subject);
    await expect(admin.request(subject), subject).rejects.toThrow(/permissions violation/i);
  }
  await jetstream(admin).publish(`${namespace}.cmd.admin`);

  const destructive = [
    (streams) => streams.deleteMessage("S", 1),
    (streams) => streams.update("S", { max_msgs: 1 }),
    (streams) => streams.purge("S"),
    (streams) => streams.delete("S"),
  ];
  for (const change of destructive)
    await expect(change(adminStreams)).rejects.toThrow(/permissions violation/i);
  expect((await adminStreams.info("S")).state.messages).toBe(parts.length + 1);
  for (const change of destructive) await change(hostStreams);
}
