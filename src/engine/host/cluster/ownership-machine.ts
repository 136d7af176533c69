import { createMachine } from "xstate";

/** The states of one host with respect to one partition. The diagram in the docs is generated from this chart. */
export const ownershipMachine = createMachine({
  initial: "idle",
  states: {
    idle: {
      description: "Another host is the preferred owner.",
      on: { assigned: "loading", rankedSecond: "loading", hostStopping: "stopped" },
    },
    loading: {
      description:
        "The host rebuilds the state from a snapshot and the log, or, as a standby, only catches up. The current owner is still serving.",
      on: { loaded: "takingOver", rankedSecond: "standby", unassigned: "idle", failed: "backingOff" },
    },
    standby: {
      description:
        "The host is next in line. It follows the log, so that it can take over without loading the state.",
      on: { assigned: "loading", unassigned: "idle", failed: "backingOff" },
    },
    takingOver: {
      description:
        "The host asks the current owner to yield, reads the last commits, and fences that owner out.",
      on: { acquired: "serving", unassigned: "idle", failed: "backingOff" },
    },
    serving: {
      description: "The host owns the partition and decides its commands.",
      on: { askedToYield: "yielding", failed: "backingOff" },
    },
    yielding: {
      description: "The host accepts no new commands, and answers the direct commands that it already has.",
      on: { released: "idle", failed: "backingOff" },
    },
    backingOff: {
      description: "The last attempt failed. The host waits, and may let another host try meanwhile.",
      on: { waited: "idle" },
    },
    stopped: { description: "The host has shut down.", type: "final" },
  },
});
