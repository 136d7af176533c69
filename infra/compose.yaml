# Three NATS servers and three hosts on one machine. docs/guides/operate/deploy.md says how to create infra/.env.
#
#   docker compose --file infra/compose.yaml up --build --detach

x-nats: &nats
  image: nats:2.14
  command: ["--config", "/etc/latchlog/cluster.conf"]
  restart: unless-stopped

# The server parses each variable as configuration: hence the inner quotes.
x-nats-environment: &nats-environment
  NATS_TAG: '"region:enam"'
  NATS_LISTEN: '"0.0.0.0:4222"'
  NATS_ROUTE_LISTEN: '"0.0.0.0:6222"'
  NATS_STORE_DIR: '"/data"'
  NATS_ROUTES: >-
    ["nats://route:${NATS_ROUTE_PASSWORD}@n1:6222",
    "nats://route:${NATS_ROUTE_PASSWORD}@n2:6222",
    "nats://route:${NATS_ROUTE_PASSWORD}@n3:6222"]
  NATS_ROUTE_PASSWORD: '"${NATS_ROUTE_PASSWORD:?set it in infra/.env}"'
  NATS_SYSTEM_PASSWORD: '"${NATS_SYSTEM_PASSWORD:?set it in infra/.env}"'
  NATS_HOST_PASSWORD: '"${NATS_HOST_PASSWORD:?set it in infra/.env}"'
  NATS_ADMIN_PASSWORD: '"${NATS_ADMIN_PASSWORD:?set it in infra/.env}"'
  NATS_GATEWAY_PASSWORD: '"${NATS_GATEWAY_PASSWORD:?set it in infra/.env}"'
  NATS_WORKER_PASSWORD: '"${NATS_WORKER_PASSWORD:?set it in infra/.env}"'

x-host: &host
  build: { context: .., dockerfile: infra/Dockerfile }
  depends_on: [n1, n2, n3]
  restart: unless-stopped
  # A hand-over waits up to 20 s for the next owner to load a partition.
  stop_grace_period: 30s
  environment:
    LATCHLOG_USER: host
    LATCHLOG_PASSWORD: ${NATS_HOST_PASSWORD}
    LATCHLOG_MASTER_KEY: ${LATCHLOG_MASTER_KEY:?set it in infra/.env}
    LATCHLOG_ADMIN_TOKEN: ${LATCHLOG_ADMIN_TOKEN:?set it in infra/.env}
    # Set it in infra/.env after the first start, so that lost volumes are not mistaken for a new deployment.
    LATCHLOG_EXPECT_DEPLOYMENT: ${LATCHLOG_EXPECT_DEPLOYMENT:-}
  healthcheck:
    test:
      ["CMD", "node", "-e", "fetch('http://127.0.0.1:4280/health').then((r) => process.exit(r.ok ? 0 : 1))"]
    interval: 5s
    start_period: 60s

services:
  n1:
    <<: *nats
    environment: { <<: *nats-environment, NATS_NAME: n1 }
    volumes: ["./nats:/etc/latchlog:ro", "n1:/data"]
    ports: ["127.0.0.1:4222:4222"]
  n2:
    <<: *nats
    environment: { <<: *nats-environment, NATS_NAME: n2 }
    volumes: ["./nats:/etc/latchlog:ro", "n2:/data"]
    ports: ["127.0.0.1:4223:4222"]
  n3:
    <<: *nats
    environment: { <<: *nats-environment, NATS_NAME: n3 }
    volumes: ["./nats:/etc/latchlog:ro", "n3:/data"]
    ports: ["127.0.0.1:4224:4222"]

  host-apac:
    <<: *host
    command: serve --nats n1:4222,n2:4222,n3:4222 --replicas 3 --regions apac,enam,weur --region apac --http-address 0.0.0.0
    ports: ["127.0.0.1:4280:4280"]
  host-enam:
    <<: *host
    # The other hosts pass audit queries on to this one. A new container builds the index again.
    command: >-
      serve --nats n1:4222,n2:4222,n3:4222 --replicas 3 --regions apac,enam,weur --region enam --http-address 0.0.0.0
      --audit-index /home/node/audit
    ports: ["127.0.0.1:4281:4280"]
  host-weur:
    <<: *host
    command: serve --nats n1:4222,n2:4222,n3:4222 --replicas 3 --regions apac,enam,weur --region weur --http-address 0.0.0.0
    ports: ["127.0.0.1:4282:4280"]

volumes:
  n1:
  n2:
  n3:
