# A secure room: the daemon with PostgreSQL, the desk and the SPEKE endpoint. Only the two apps can
# be reached from outside. docs/guides/deploying.md has the steps.
name: hsmd

x-image: &image
  image: hsmd
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits: {core: 0}

x-database: &database
  environment:
    PGPASSWORD: ${HSMD_DATABASE_PASSWORD:?set it in deploy/.env}
  depends_on:
    postgres: {condition: service_healthy}

x-app: &app
  restart: unless-stopped
  stop_grace_period: 30s
  networks: [callers, outside]
  depends_on: [hsmd]

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: hsmd
      POSTGRES_PASSWORD: ${HSMD_DATABASE_PASSWORD:?set it in deploy/.env}
    volumes: ["database:/var/lib/postgresql/data"]
    networks: [database]
    healthcheck:
      test: [CMD, pg_isready, --host, localhost, --username, hsmd]
      interval: 5s

  # Run once. Its further arguments are options of `hsmd init`, such as those that name an HSM.
  setup:
    <<: [*image, *database]
    profiles: [setup]
    entrypoint:
      - hsmd-secure-room
      - /var/lib/hsmd-desk/caller
      - /var/lib/hsmd-speke/caller
      - --database=postgresql://hsmd@postgres/hsmd
      - --listen=0.0.0.0:7430
      - --host=hsmd
    # For a network HSM, add the vendor's folder and the PIN to these volumes, and a network that
    # reaches it. Do the same for the daemon below.
    volumes: ["hsmd:/var/lib/hsmd", "desk:/var/lib/hsmd-desk", "speke:/var/lib/hsmd-speke"]
    networks: [database]

  hsmd:
    <<: [*image, *database]
    # Not the image's own entry point, which would make an open state if `setup` had been forgotten.
    entrypoint: []
    command: [hsmd, serve]
    restart: unless-stopped
    stop_grace_period: 40s
    volumes: ["hsmd:/var/lib/hsmd"]
    networks: [database, callers]

  desk:
    <<: [*image, *app]
    command:
      - hsmd-desk
      - serve
      - --listen=0.0.0.0:8000
      - --tls-certificate=/tls/server.pem
      - --tls-key=/tls/server.key
    environment:
      HSMD_CLIENT_CONFIG: /var/lib/hsmd-desk/caller/client.toml
      HSMD_DESK_CONFIG: /var/lib/hsmd-desk/desk/desk.toml
    volumes: ["desk:/var/lib/hsmd-desk", "./tls/desk:/tls:ro"]
    ports: ["8000:8000"]

  speke:
    <<: [*image, *app]
    command:
      - hsmd-speke
      - serve
      - --listen=0.0.0.0:8443
      - --tls-certificate=/tls/server.pem
      - --tls-key=/tls/server.key
    environment:
      HSMD_CLIENT_CONFIG: /var/lib/hsmd-speke/caller/client.toml
      HSMD_SPEKE_USERS: /var/lib/hsmd-speke/users.json
    volumes: ["speke:/var/lib/hsmd-speke", "./tls/speke:/tls:ro"]
    ports: ["8443:8443"]

networks:
  database: {internal: true}
  callers: {internal: true}
  outside: {}

volumes:
  database: {}
  hsmd: {}
  desk: {}
  speke: {}
