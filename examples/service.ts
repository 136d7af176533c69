// An HTTP service that checks an API key on every request, in its own memory.
//
//   npx tsx examples/service.ts        beside a running `npm start`; PORT chooses the port
import { once } from "node:events";
import { createServer } from "node:http";
import { apiKeyIndex, connect, type InvalidReason } from "latchlog";

const latch = await connect();
const keys = await latch.follow(apiKeyIndex);

const server = createServer(async (request, response) => {
  const secret = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? "")?.[1];
  // A known key is answered from memory. Only for an unknown one does this ask whether there is news.
  const verdict = await keys.verifyFresh(secret, { scope: "jobs:read" });
  const status = verdict.valid ? 200 : statusFor(verdict.reason);
  if (status === 401) response.setHeader("www-authenticate", "Bearer");
  response.writeHead(status, { "content-type": "application/json" });
  response.end(JSON.stringify(verdict.valid ? { hello: verdict.key.name } : { error: verdict.reason }));
});

function statusFor(reason: InvalidReason): number {
  // `stale` says nothing about the key: this process has lost touch with the log, and will not guess.
  if (reason === "stale") return 503;
  return reason === "missing_scope" ? 403 : 401;
}

await once(server.listen(Number(process.env.PORT ?? 0), "127.0.0.1"), "listening");
const address = server.address();
if (typeof address === "object") console.log(`http://127.0.0.1:${address?.port}`);

// Closing gives the follower's lease back, so that no revocation waits for it to run out.
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, () => {
    server.close();
    void latch.close();
  });
}
