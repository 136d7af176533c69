export type { Logger } from "../engine/host/context.js";
export { type ServeOptions, type Server, serve } from "./serve.js";
