import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { inspect } from "node:util";
import { Workspace } from "./workspace.js";

type Methods = Record<string, (...args: never[]) => unknown>;
type Request = { id: number; method: string; args: never[] };
type Reply = { id: number; result: never } | { id: number; error: string };

/** Calls a method in another process. Arguments and results are copied as by `structuredClone`. */
export type Remote<Api extends Methods> = <Name extends keyof Api & string>(
  method: Name,
  ...args: Parameters<Api[Name]>
) => Promise<Awaited<ReturnType<Api[Name]>>>;

/** Runs a module that calls `expose` in a process of its own, until the workspace closes. */
export function fork<Api extends Methods>(
  workspace: Workspace,
  module: URL,
  nodeFlags: string[] = [],
): Remote<Api> {
  const args = [...process.execArgv, ...nodeFlags, fileURLToPath(module), workspace.folder];
  const child = workspace.spawn(process.execPath, args, {
    cwd: process.cwd(),
    // Detach the child, so that Ctrl-C reaches only the parent, which then stops the processes in order.
    detached: true,
    stdio: ["ignore", process.stderr, process.stderr, "ipc"],
    serialization: "advanced",
  });
  return remoteOf(child, workspace);
}

export function remoteOf<Api extends Methods>(child: ChildProcess, workspace: Workspace): Remote<Api> {
  const waiting = new Map<number, (reply: Reply) => void>();
  let nextId = 0;
  child.on("message", (reply: Reply) => waiting.get(reply.id)?.(reply));
  child.on("exit", (code, signal) => {
    for (const [id, settle] of waiting) settle({ id, error: `its process ended with ${signal ?? code}` });
  });
  return (method, ...args) =>
    new Promise((resolve, reject) => {
      const id = nextId++;
      const settle = (reply: Reply): void => {
        waiting.delete(id);
        if ("error" in reply) reject(new Error(`${method} failed in ${workspace.folder}: ${reply.error}`));
        else resolve(reply.result);
      };
      waiting.set(id, settle);
      child.send({ id, method, args }, (error) => error && settle({ id, error: error.message }));
    });
}

/** Serves the API in a process started by `fork`. The process exits when its parent does, for any reason. */
export function expose(createApi: (workspace: Workspace) => Methods): Promise<never> {
  return Workspace.main(async (workspace) => {
    const api = createApi(workspace);
    process.on("message", async ({ id, method, args }: Request) => {
      try {
        process.send?.({ id, result: await api[method]?.(...args) });
      } catch (error) {
        process.send?.({ id, error: inspect(error) });
      }
    });
    await once(process, "disconnect");
  }, `${process.argv[2]}/${process.pid}`);
}
