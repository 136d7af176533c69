// Stands in for `latchlog serve` in tests that need a process to kill. It answers each line with JSON.
import { createInterface } from "node:readline";
import { connect } from "@nats-io/transport-node";
import { type Embedded, startEmbedded } from "../../../src/tools/embedded/index.js";

const say = (value) => console.log(JSON.stringify(value));
let embedded: Embedded;

process.on("SIGINT", async () => {
  // A host's shutdown needs NATS.
  const connection = await connect({ servers: embedded.url, user: "admin", pass: embedded.password });
  await connection.close();
  await embedded.stop();
  say(await embedded.exited);
});

say("loaded");
for await (const command of createInterface({ input: process.stdin })) {
  if (command === "exit") break;
  embedded = await startEmbedded({ dataDir: process.argv[2] }).catch(({ code }) => ({ code }));
  say(embedded);
}
say("exiting");
process.exit();
