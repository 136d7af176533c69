// A preload for the negative control. It removes the expected sequence from writes, so NATS accepts all of them.
import { MsgHdrsImpl } from "@nats-io/transport-node";

const { set } = MsgHdrsImpl.prototype;
MsgHdrsImpl.prototype.set = function (name, ...rest) {
  if (name !== "Nats-Expected-Last-Subject-Sequence") set.call(this, name, ...rest);
};
