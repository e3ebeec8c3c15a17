# Not run under a container engine. Redis, two nodes, and an nginx that asks them in turn:
#
#     docker compose -f deploy/containers/compose.yaml up --build
#     for i in $(seq 11); do curl -so /dev/null -w '%{http_code}\n' 127.0.0.1:8080; done
#     docker compose -f deploy/containers/compose.yaml exec redis \
#         redis-cli FCALL penstock 1 penstock BANS
name: penstock

x-node: &node
  build: {context: ../.., dockerfile: deploy/containers/Dockerfile}
  environment: {PENSTOCK_REDIS: "redis://redis:6379"}
  depends_on: {redis: {condition: service_healthy}}
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped

services:
  # It has no password, so publish no port of it.
  redis:
    image: redis:7
    command: [redis-server, --appendonly, "yes"]
    volumes: ["redis:/data"]
    healthcheck: {test: [CMD, redis-cli, PING], interval: 2s}
    restart: unless-stopped

  node1:
    <<: *node
    hostname: node1
    volumes: ["./penstock.yaml:/etc/penstock/penstock.yaml:ro", "node1:/run/penstock"]

  node2:
    <<: *node
    hostname: node2
    volumes: ["./penstock.yaml:/etc/penstock/penstock.yaml:ro", "node2:/run/penstock"]

  # It reaches the nodes through their Unix sockets, so they need trust no address.
  proxy:
    image: nginx:stable
    # The stock file, with these two nodes in place of one on loopback.
    command:
      - sh
      - -ec
      - |
        sed -e 's|server 127.0.0.1:8410;|server unix:/run/node1/http.sock; server unix:/run/node2/http.sock;|' \
            -e 's|server=127.0.0.1:8411|server=unix:/run/node1/log.sock|' \
            /etc/penstock/penstock-http.conf >/etc/nginx/conf.d/00-penstock.conf
        exec nginx -g 'daemon off;'
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ../nginx:/etc/penstock:ro
      - ./site.conf:/etc/nginx/conf.d/default.conf:ro
      - node1:/run/node1:ro
      - node2:/run/node2:ro
    depends_on: {node1: {condition: service_healthy}, node2: {condition: service_healthy}}
    restart: unless-stopped

volumes: {redis: {}, node1: {}, node2: {}}
