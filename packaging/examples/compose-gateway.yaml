# One migration, and a gateway that applications on this network reach as gateway:6379. Put each
# server's password in source.password and target.password beside this file, readable by user 10001.
# The gateway gets neither: each application logs in as itself.
#
#   export SOURCE=old.example.com:6379 TARGET=new.example.com:6379 COMPOSE_FILE=compose-gateway.yaml
#   docker compose up -d
#   docker compose exec keyferry keyferry status --wait in-sync
#   docker compose exec keyferry keyferry switch
#   docker compose exec keyferry keyferry finish
#
# Move the applications to the gateway before the switch, and on to the target before `down`.
name: keyferry

services:
  keyferry: &confined
    build: ../..
    image: keyferry
    command:
      - migrate
      - ${SOURCE:?the address to copy from}
      - ${TARGET:?the address to copy to}
      - --source-password-file=/run/secrets/source
      - --target-password-file=/run/secrets/target
      - --linger
    restart: unless-stopped
    stop_grace_period: 2m
    volumes: ["data:/data"]
    secrets: [source, target]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  gateway:
    <<: *confined
    command: [gateway, "--listen=0.0.0.0:6379", --gateway-name=gateway]
    # For the control socket.
    volumes: ["data:/data:ro"]
    secrets: []
    ulimits: {nofile: 65536}
    # The image's check is of the migration, and the gateway serves without that.
    healthcheck: {disable: true}

volumes:
  data:

secrets:
  source:
    file: source.password
  target:
    file: target.password
