# docker build -t keyferry .        docs/install.md says how to run it.
FROM debian:bookworm-slim AS build
WORKDIR /src
# The libraries first, so that a change to the code does not fetch them again.
COPY scripts/lib/setup.sh scripts/lib/
RUN bash -ec 'source scripts/lib/setup.sh; install_packages build package'
COPY . .
RUN scripts/package

FROM debian:bookworm-slim
COPY --from=build /src/build/keyferry_*.deb /tmp/
# A fixed number, so that volumes and secrets can be given to it.
RUN groupadd --gid 10001 keyferry \
    && useradd --uid 10001 --gid 10001 --home-dir /data --shell /usr/sbin/nologin keyferry \
    && install -d -o keyferry -g keyferry -m 0700 /data \
    && apt-get update \
    && DEBIAN_FRONTEND=noninteractive \
       apt-get install -y --no-install-recommends ca-certificates /tmp/keyferry_*.deb \
    && rm -rf /var/lib/apt/lists/* /tmp/keyferry_*.deb
USER 10001:10001

# The default data folder is /data/keyferry-data, so no command needs --dir.
VOLUME /data
WORKDIR /data

# Healthy while keyferry answers and has not failed, in sync or not.
HEALTHCHECK --interval=15s --timeout=10s --start-period=15s CMD keyferry status || exit 1

# With no shell in between, keyferry is process 1 and gets the signal itself.
STOPSIGNAL SIGTERM
ENTRYPOINT ["keyferry"]
CMD ["--help"]
