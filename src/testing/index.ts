export { given, Scenario, type ScenarioOptions, startTime } from "./given.js";
export type { TimedEntry } from "./in-memory-host.js";
export type { ProjectOptions, Snapshot } from "./project.js";
export { startTestServer, type TestServer } from "./server.js";
export type { Cast, Story } from "./story.js";
