# Three nodes and a router. From the top of the repository:
#   export RINGCACHE_TOKEN=$(od -An -N16 -tx1 /dev/urandom | tr -d ' ')
#   docker compose -f deploy/compose.yaml up --build
name: ringcache

x-program: &program
  image: ringcache:0.4.0
  pull_policy: never
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  secrets: [token]

x-node: &node
  <<: *program
  command: [ringcache-node]
  environment:
    RINGCACHE_CAPACITY: 256MiB
    RINGCACHE_STATE_FILE: /var/lib/ringcache/node.state
    RINGCACHE_TOKEN_FILE: /run/secrets/token
  # 1.15 times the capacity, 16 MiB, and --max-in-flight.
  mem_limit: 576m
  stop_grace_period: 1m

services:
  a:
    <<: *node
    volumes: ["state-a:/var/lib/ringcache"]
  b:
    <<: *node
    volumes: ["state-b:/var/lib/ringcache"]
  c:
    <<: *node
    volumes: ["state-c:/var/lib/ringcache"]

  router:
    <<: *program
    build:
      context: ..
      dockerfile: deploy/Containerfile
    command: [ringcache-router, "a=a:8001", "b=b:8001", "c=c:8001"]
    environment:
      RINGCACHE_COPIES: "2"
      RINGCACHE_KEEP_RUNNING: "true"
      RINGCACHE_STARTUP_TIMEOUT: 1m
      RINGCACHE_REDIS_PORT: "6379"
      RINGCACHE_MEMCACHED_PORT: "11211"
      RINGCACHE_TOKEN_FILE: /run/secrets/token
      RINGCACHE_NODE_TOKEN_FILE: /run/secrets/token
    mem_limit: 512m
    ports: ["127.0.0.1:8000:8000", "127.0.0.1:6379:6379", "127.0.0.1:11211:11211"]
    # So it also stops first, and the nodes come back warm.
    depends_on: [a, b, c]
    stop_grace_period: 15s

secrets:
  token:
    environment: RINGCACHE_TOKEN

# Compose would take a name of one letter for a Windows drive.
volumes:
  state-a:
  state-b:
  state-c:
