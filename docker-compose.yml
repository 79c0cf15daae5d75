# Two servers and three diskless clients. `docker compose run --rm replay` drives them; see docs/operating.md.
# Compose 1.29 and all later versions read this file.

x-spritefs: &spritefs
  image: ${SPRITEFS_IMAGE:-spritefs:local}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-build: &build
  context: .
  dockerfile: deploy/Dockerfile
  args: [SPRITEFS_RUST_IMAGE]

x-healthcheck: &healthcheck
  interval: 2s
  timeout: 5s
  retries: 5
  start_period: 60s

x-server: &server
  <<: *spritefs
  command: [serve]
  depends_on:
    secret: {condition: service_completed_successfully}
  networks: [files, monitoring]
  restart: unless-stopped
  stop_grace_period: 60s
  healthcheck:
    <<: *healthcheck
    test: [CMD, /usr/bin/spritefs, health, "127.0.0.1:7420"]

x-server-settings: &server-settings
  SPRITEFS_DATA: /data
  SPRITEFS_NVRAM_FILE: /nvram/buffer
  SPRITEFS_LISTEN: 0.0.0.0:7420
  SPRITEFS_METRICS: 0.0.0.0:9420
  SPRITEFS_TOKEN_FILE: /secret/token
  SPRITEFS_PREFIX: /=server1:7420,/users=server2:7420
  # How long a client can be cut off before others stop waiting for it.
  SPRITEFS_LEASE: 30s

# The S3 server can be reached only by the servers of its bucket.
x-bucket-keys: &bucket-keys
  AWS_ACCESS_KEY_ID: spritefs
  AWS_SECRET_ACCESS_KEY: ${SPRITEFS_S3_SECRET:-only-for-trying}

x-bucket-server: &bucket-server
  <<: *server
  environment:
    <<: *bucket-keys
    AWS_ENDPOINT_URL: http://s3:8333
    SPRITEFS_SEGMENTS: s3://spritefs/store
    SPRITEFS_DURABLE: bucket
    SPRITEFS_DATA: /data
    SPRITEFS_LISTEN: 0.0.0.0:7420
    SPRITEFS_TOKEN_FILE: /secret/token
  depends_on:
    secret: {condition: service_completed_successfully}
    s3: {condition: service_started}
  networks: [files, objects]

x-agent: &agent
  <<: *spritefs
  command: [agent]
  environment:
    SPRITEFS_LISTEN: 0.0.0.0:7430
    SPRITEFS_METRICS: 0.0.0.0:9420
    SPRITEFS_TOKEN_FILE: /secret/token
    SPRITEFS_NVRAM_DIR: /nvram
  depends_on:
    secret: {condition: service_completed_successfully}
  restart: unless-stopped
  healthcheck:
    <<: *healthcheck
    test: [CMD, /usr/bin/spritefs, health, "127.0.0.1:7430"]

x-mount: &mount
  image: ${SPRITEFS_IMAGE:-spritefs:local}-shell
  pull_policy: never
  command: [mount, --foreground, "server1:7420,server2:7420", /mnt]
  environment: {SPRITEFS_TOKEN_FILE: /secret/token, XDG_CACHE_HOME: /tmp}
  networks: [files]
  volumes: ["secret:/secret:ro", "/tmp"]
  devices: [/dev/fuse]
  cap_add: [SYS_ADMIN]
  # Docker's own AppArmor profile forbids every mount.
  security_opt: ["apparmor:unconfined"]
  # Longer than a drain waits for a server.
  stop_grace_period: 5m
  healthcheck:
    <<: *healthcheck
    test: [CMD, /usr/bin/spritefs, status, /mnt]

x-tree-mount: &tree-mount
  <<: *mount
  profiles: [mount]
  pid: service:unmounter
  depends_on:
    server1: {condition: service_healthy}
    server2: {condition: service_healthy}
    unmounter: {condition: service_started}

services:
  # Makes the cluster's token, once. It is the first to start, so it also builds the image for all.
  secret:
    image: ${SPRITEFS_IMAGE:-spritefs:local}
    build: *build
    pull_policy: never
    command: [token, /secret/token]
    network_mode: none
    read_only: true
    volumes: ["secret:/secret"]

  # fsck builds its index in /tmp.
  server1:
    <<: *server
    environment: {<<: *server-settings, SPRITEFS_DOMAIN: /}
    ports: ["127.0.0.1:${SPRITEFS_PORT1:-7420}:7420"]
    volumes: ["secret:/secret:ro", "server1-data:/data", "server1-nvram:/nvram", "/tmp"]

  server2:
    <<: *server
    environment: {<<: *server-settings, SPRITEFS_DOMAIN: /users}
    ports: ["127.0.0.1:${SPRITEFS_PORT2:-7421}:7420"]
    volumes: ["secret:/secret:ro", "server2-data:/data", "server2-nvram:/nvram", "/tmp"]

  # The names agent1 to agent3 exist only on the control network, so orders never travel on the files network.
  # So does `agents`, under which the replay finds every client that is running.
  client1:
    <<: *agent
    networks: {files: {}, control: {aliases: [agent1, agents]}}
    volumes: ["secret:/secret:ro", "client1-nvram:/nvram"]

  client2:
    <<: *agent
    networks: {files: {}, control: {aliases: [agent2, agents]}}
    volumes: ["secret:/secret:ro", "client2-nvram:/nvram"]

  client3:
    <<: *agent
    networks: {files: {}, control: {aliases: [agent3, agents]}}
    volumes: ["secret:/secret:ro", "client3-nvram:/nvram"]

  # None of these run until `up -d --scale client=N` adds N to the three above.
  client:
    <<: *agent
    deploy: {replicas: 0}
    networks: {files: {}, control: {aliases: [agents]}}
    volumes: ["secret:/secret:ro", "/nvram"]

  # `down` and `stop` pass over the services of a profile that they were not given, and would leave the mounts with
  # no server to drain to. This service is in no profile, stops before the servers, and shares its process table with
  # the mounts. So it can tell them to drain, and wait until they have.
  unmounter:
    <<: *spritefs
    image: ${SPRITEFS_IMAGE:-spritefs:local}-shell
    build: {<<: *build, target: shell}
    entrypoint: [sh, -c, 'trap "kill -TERM -1; while kill -0 -1 2>&-; do sleep 0.2; done; exit" TERM; sleep infinity & wait']
    depends_on: [server1, server2]
    network_mode: none
    # Docker's own AppArmor profile forbids signals to the mounts, which do without it.
    security_opt: ["no-new-privileges:true", "apparmor:unconfined"]
    stop_grace_period: 5m

  mount1: *tree-mount

  mount2: *tree-mount

  # A tree of its own, in a bucket. Starting bucket2 takes it over from bucket1.
  s3:
    image: ${SPRITEFS_S3_IMAGE:-chrislusf/seaweedfs:4.18}
    profiles: [bucket, takeover]
    command: [server, -dir=/data, -ip=127.0.0.1, -volume.max=0, -master.volumeSizeLimitMB=256, -s3, -s3.ip.bind=0.0.0.0]
    environment: *bucket-keys
    networks: [objects]
    volumes: ["s3-data:/data"]

  bucket1:
    <<: *bucket-server
    profiles: [bucket]
    volumes: ["secret:/secret:ro", "bucket1-data:/data", "/tmp"]

  bucket2:
    <<: *bucket-server
    profiles: [takeover]
    volumes: ["secret:/secret:ro", "bucket2-data:/data", "/tmp"]

  bucket-mount:
    <<: *mount
    profiles: [bucket]
    build: {<<: *build, target: shell}
    command: [mount, --foreground, "bucket1:7420,bucket2:7420", /mnt]
    depends_on:
      bucket1: {condition: service_healthy}

  replay:
    <<: *spritefs
    profiles: [tools]
    entrypoint:
      - /usr/bin/spritefs
      - replay
      - --server=server1:7420,server2:7420
      - --agents=agent1:7430,agent2:7430,agent3:7430
      - --agent-pool=agents:7430
      - --wait=60s
      - --results=/results
    command: []
    environment: {SPRITEFS_TOKEN_FILE: /secret/token}
    depends_on: [server1, server2, client1, client2, client3]
    networks: [files, control]
    # Root, to read the traces and write the results of whichever user owns this folder.
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    working_dir: /work
    volumes: ["secret:/secret:ro", ".:/work:ro", "./results:/results", "/tmp"]

  status:
    <<: *spritefs
    profiles: [tools]
    entrypoint: [/usr/bin/spritefs, status, "server1:7420,server2:7420"]
    command: []
    environment: {SPRITEFS_TOKEN_FILE: /secret/token}
    networks: [files]
    volumes: ["secret:/secret:ro"]

  prometheus:
    image: prom/prometheus:v2.53.0
    profiles: [monitoring]
    networks: [control, monitoring]
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro"]

  grafana:
    image: grafana/grafana:11.1.0
    profiles: [monitoring]
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /dashboards/spritefs.json
    networks: [monitoring]
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/spritefs.yml:ro
      - ./deploy/grafana/dashboard.json:/dashboards/spritefs.json:ro

networks:
  files:
  control:
  monitoring:
  objects: {internal: true}

volumes:
  secret:
  server1-data:
  server1-nvram:
  server2-data:
  server2-nvram:
  client1-nvram:
  client2-nvram:
  client3-nvram:
  s3-data:
  bucket1-data:
  bucket2-data:
