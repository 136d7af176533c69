// A preload for the negative control: writes go out with no expected sequence, so NATS takes them all.
import { MsgHdrsImpl } from "@nats-io/transport-node";

const { set } = MsgHdrsImpl.prototype;
MsgHdrsImpl.prototype.set = function (name, ...rest) {
  if (name !== "Nats-Expected-Last-Subject-Sequence") set.call(this, name, ...rest);
};
