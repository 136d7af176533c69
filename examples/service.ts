// An HTTP service that checks an API key on every request, in its own memory.
//
//   npx tsx examples/service.ts        beside a running `npm start`; PORT chooses the port
import { once } from "node:events";
import express from "express";
import { connect } from "latchlog";
import { apiKeyAuth } from "latchlog/express";

const latch = await connect();
const requireKey = await apiKeyAuth(latch);

const app = express().get("/", requireKey({ scope: "jobs:read" }), (request, response) => {
  response.json({ hello: request.apiKey?.name });
});

const server = app.listen(Number(process.env.PORT ?? 0), "127.0.0.1");
await once(server, "listening");
const address = server.address();
if (typeof address === "object") console.log(`http://127.0.0.1:${address?.port}`);

// Closing releases the follower's lease, so that revocations do not wait for it to expire.
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, () => {
    server.close();
    void latch.close();
  });
}
