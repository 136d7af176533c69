using Workerd = import "/workerd/workerd.capnp";

# The socket's address and the disk's path are given on the command line.
const config :Workerd.Config = (
  services = [(name = "tokens", worker = .tokens), (name = "disk", disk = (writable = true))],
  sockets = [(name = "http", http = (), service = "tokens")],
);

const tokens :Workerd.Worker = (
  modules = [(name = "worker.js", esModule = embed "durable-objects.worker.js")],
  compatibilityDate = "2025-09-01",
  bindings = [(name = "TOKENS", durableObjectNamespace = "Tokens")],
  # Kept in memory while the other systems take their turns.
  durableObjectNamespaces = [(className = "Tokens", uniqueKey = "tokens", enableSql = true, preventEviction = true)],
  durableObjectStorage = (localDisk = "disk"),
);
