export type { Logger } from "../host/surroundings.js";
export { type ServeOptions, type Server, serve } from "./serve.js";
