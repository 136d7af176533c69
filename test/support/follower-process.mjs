// A service that follows a projection, and makes the calls that its parent asks for. See followers.ts.
import { connect } from "../../dist/index.js";
import { builtInProjections } from "../../dist/projections/index.js";

const { connection, count, projection, options } = JSON.parse(process.argv[2]);
const followed = builtInProjections.find(({ name }) => name === projection);
const followers = await Promise.all(
  Array.from({ length: count }, async () => (await connect(connection)).follow(followed, options)),
);

process.on("message", async ({ read, given }) => {
  const answerOf = async (follower) => (await follower[read](...given)) ?? null;
  process.send(await Promise.all(followers.map((each) => answerOf(each).catch(({ code }) => ({ code })))));
});
process.on("disconnect", () => process.exit());
process.send("ready");
