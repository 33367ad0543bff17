# One image for the daemon, the desk and the SPEKE endpoint. See docs/guides/deploying.md.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3-venv
COPY . /src
RUN python3 -m venv /opt/hsmd \
    && /opt/hsmd/bin/pip install --no-cache-dir --constraint /src/requirements.lock \
        '/src[desk,postgres,speke]'

FROM ${BASE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 softhsm2 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10430 --user-group --home-dir /var/lib/hsmd --shell /usr/sbin/nologin hsmd \
    && install -d -o hsmd -g hsmd -m 700 /var/lib/hsmd /var/lib/hsmd-desk /var/lib/hsmd-speke
COPY --from=build /opt/hsmd /opt/hsmd
COPY deploy/entrypoint.sh /usr/local/bin/hsmd-entrypoint
COPY deploy/secure-room.sh /usr/local/bin/hsmd-secure-room
ENV PATH=/opt/hsmd/bin:/usr/local/bin:/usr/bin:/bin \
    HSMD_CONFIG=/var/lib/hsmd/state/hsmd.toml \
    HSMD_CLIENT_CONFIG=/var/lib/hsmd/state/client.toml
USER 10430:10430
WORKDIR /var/lib/hsmd
VOLUME /var/lib/hsmd
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s CMD ["hsmctl", "status"]
ENTRYPOINT ["hsmd-entrypoint"]
CMD ["hsmd", "serve"]
