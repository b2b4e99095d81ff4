# One migration. Put each server's password in source.password and target.password beside this
# file, readable by user 10001, or remove that secret and its flag.
#
#   export SOURCE=old.example.com:6379 TARGET=new.example.com:6379
#   docker compose up -d
#   docker compose exec keyferry keyferry status --wait in-sync
#   docker compose exec keyferry keyferry verify
#   docker compose exec keyferry keyferry cutover
#   docker compose down
name: keyferry

services:
  keyferry:
    build: ../..
    image: keyferry
    command:
      - migrate
      - ${SOURCE:?the address to copy from}
      - ${TARGET:?the address to copy to}
      - --source-password-file=/run/secrets/source
      - --target-password-file=/run/secrets/target
      - --http=0.0.0.0:9121
      # An exit at the cutover would kill `exec ... cutover` before its hook and its report.
      - --linger
    restart: unless-stopped
    # A clean stop releases held deadlines on the target.
    stop_grace_period: 2m
    ports: ["127.0.0.1:9121:9121"]
    volumes: ["data:/data"]
    secrets: [source, target]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  data:

secrets:
  source:
    file: source.password
  target:
    file: target.password
