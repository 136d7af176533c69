// Starts a host as an operator's program would. The parent process supplies the options and reads the output.
import { serve } from "latchlog/server";

const { masterKey, ...options } = JSON.parse(process.env.FAULTS_HOST_OPTIONS);
const at = (level) => (fields, message) => console.log(level, message, JSON.stringify(fields));

function fail(error) {
  console.log("fatal", error.code, error.message);
  process.exit(1);
}

process.on("disconnect", () => process.exit(1));
const server = await serve({
  ...options,
  masterKey: Buffer.from(masterKey, "base64"),
  logger: { info: at("info"), warn: at("warn"), error: at("error") },
}).catch(fail);
void server.failed.then(fail);
process.on("SIGTERM", () => server.stop().then(() => process.exit(0)));
process.send({ id: server.id, httpUrl: server.httpUrl });
