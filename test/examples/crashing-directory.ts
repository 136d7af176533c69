// A host and a service in one process, which is killed once a freeze is committed and before the feed has it.
import { connect, defineReaction, recordIn, records } from "latchlog";
import { serve } from "latchlog/server";
import * as example from "../../examples/identity-directory.js";

const { servers, namespace, masterKey, identityId } = JSON.parse(process.argv[2]);
const { announceFreezes, Directory, machinesOf: _, ...families } = example;

const crashingReaction = defineReaction({
  name: announceFreezes.name,
  actor: records,
  on: { Put: (put) => recordIn(example.freezes, put) && process.kill(process.pid, "SIGKILL") },
});

await serve({
  nats: { servers },
  namespace,
  masterKey: Buffer.from(masterKey, "base64"),
  families: Object.values(families),
  reactions: [crashingReaction],
});
await new Directory((await connect({ servers, namespace })).records()).freeze(identityId, "stolen laptop");
