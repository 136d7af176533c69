import { fork, type Remote } from "../harness/remote.js";
import type { Workspace } from "../harness/workspace.js";
import { type Deployment, type Host, startDeployment } from "./deployment.js";
import type { TokenLoad } from "./tokens.load.js";

export interface Testbed extends Deployment {
  host: Host;
  load: Remote<TokenLoad>;
}

/** NATS, a host and a load process, with `tokenCount` tokens issued. */
export async function startTestbed(workspace: Workspace, tokenCount: number): Promise<Testbed> {
  const deployment = await startDeployment(workspace);
  const host = await deployment.startHost();
  const load = fork<TokenLoad>(workspace, new URL("./tokens.load.ts", import.meta.url));
  await load("issue", deployment.url, tokenCount);
  return { ...deployment, host, load };
}
