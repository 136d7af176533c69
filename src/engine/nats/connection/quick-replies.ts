// When a request is answered, the NATS library also builds an error that says "cancelled", and then discards it. The
// error's stack trace costs more than the rest of the request. This gives the library one error to use every time.
import { RequestOne } from "@nats-io/transport-node/lib/nats-base-client.js";

const answered = new Error("the request has been answered");
const { resolver } = RequestOne.prototype;

RequestOne.prototype.resolver = function (error, message): void {
  if (error) resolver.call(this, error, message);
  else {
    this.deferred.resolve(message);
    this.cancel(answered);
  }
};
