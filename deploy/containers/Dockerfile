# Not run under a container engine. From the repository's root:
#
#     docker build -f deploy/containers/Dockerfile -t penstock .

FROM debian:12-slim AS build
WORKDIR /src
COPY deploy/install-deps deploy/
RUN deploy/install-deps package
COPY . .
RUN cmake -S . -B build -DCMAKE_INSTALL_PREFIX=/usr \
    && cmake --build build --parallel "$(nproc)" --target package

FROM debian:12-slim
COPY --from=build /src/build/penstock_*.deb /tmp/
# The user has a fixed number, for runAsNonRoot and for the owners of volumes.
RUN groupadd --gid 8410 penstock \
    && useradd --uid 8410 --gid 8410 --home-dir /var/lib/penstock --shell /usr/sbin/nologin penstock \
    && apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates /tmp/penstock_*.deb \
    && rm -rf /tmp/penstock_*.deb /var/lib/apt/lists/* \
    && install -d -o penstock -g penstock /run/penstock
USER 8410:8410
ENV PENSTOCK_CONFIG=/etc/penstock/penstock.yaml
VOLUME ["/run/penstock", "/var/lib/penstock"]
HEALTHCHECK --interval=5s CMD ["penstock", "admin", "NODES"]
ENTRYPOINT ["penstock"]
CMD ["serve"]
