// A preload that moves this process's wall clock forward, either at start-up or on a message from the parent.
const RealDate = Date;
let aheadMs = Number(process.env.FAULTS_CLOCK_AHEAD_MS ?? 0);
const now = () => RealDate.now() + aheadMs;

globalThis.Date = new Proxy(RealDate, {
  construct: (target, given) => new target(...(given.length === 0 ? [now()] : given)),
  get: (target, name) => (name === "now" ? now : target[name]),
});

process.on("message", (message) => {
  aheadMs = message.clockAheadMs;
});
