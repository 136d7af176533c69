import type { Target } from "./harness/target.js";

export const targets: Target[] = [
  {
    what: "Queued lane, 256 in flight, to PostgreSQL",
    figure: "peers.latchlog-queued.busyPerSecond",
    over: "peers.postgresql.busyPerSecond",
    atLeast: 2.5,
  },
  {
    what: "Queued lane, 256 in flight, to Emmett",
    figure: "peers.latchlog-queued.busyPerSecond",
    over: "peers.emmett.busyPerSecond",
    atLeast: 10,
  },
  {
    what: "Queued lane, 256 in flight, to Durable Objects",
    figure: "peers.latchlog-queued.busyPerSecond",
    over: "peers.durable-objects.busyPerSecond",
    atLeast: 7,
  },
  {
    what: "Direct lane, 256 in flight, to PostgreSQL",
    figure: "peers.latchlog-direct.busyPerSecond",
    over: "peers.postgresql.busyPerSecond",
    atLeast: 3.5,
  },
  {
    what: "Direct lane, 256 in flight, to Redis (long-term goal)",
    figure: "peers.latchlog-direct.busyPerSecond",
    over: "peers.redis.busyPerSecond",
    atLeast: 1,
  },
  {
    what: "Direct lane, one at a time, p50, to Emmett",
    figure: "peers.latchlog-direct.loneP50Ms",
    over: "peers.emmett.loneP50Ms",
    atMost: 1.5,
  },
];
