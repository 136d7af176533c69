// Runs inside workerd, which takes JavaScript.
import { DurableObject } from "cloudflare:workers";

export class Tokens extends DurableObject {
  sql = this.ctx.storage.sql;

  create(tokens) {
    this.sql.exec(`
      CREATE TABLE token (id INTEGER PRIMARY KEY, counter INTEGER NOT NULL, verifier TEXT NOT NULL);
      CREATE TABLE audit (id INTEGER PRIMARY KEY, token INTEGER NOT NULL, counter INTEGER NOT NULL,
        verifier TEXT NOT NULL, caller TEXT NOT NULL, at INTEGER NOT NULL)`);
    for (const { id, verifier } of tokens) this.sql.exec("INSERT INTO token VALUES (?, 0, ?)", id, verifier);
    return tokens.length;
  }

  // With no await between them the writes are one transaction, and the output gate holds the answer until it commits.
  rotate({ id, verifier, caller }) {
    const update = "UPDATE token SET counter = counter + 1, verifier = ? WHERE id = ? RETURNING counter";
    const { counter } = this.sql.exec(update, verifier, id).one();
    this.sql.exec(
      "INSERT INTO audit VALUES (NULL, ?, ?, ?, ?, ?)",
      id,
      counter,
      verifier,
      caller,
      Date.now(),
    );
    return counter;
  }

  totals() {
    return this.sql
      .exec("SELECT sum(counter) AS counters, (SELECT count(*) FROM audit) AS auditRecords FROM token")
      .one();
  }
}

export default {
  async fetch(request, env) {
    const [, object, method] = new URL(request.url).pathname.split("/");
    return Response.json(await env.TOKENS.getByName(object)[method](await request.json()));
  },
};
