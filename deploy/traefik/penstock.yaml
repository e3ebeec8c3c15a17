# UNTESTED: no test runs Traefik. A dynamic configuration, for the file provider. The node needs:
#
#     http: {listen: "127.0.0.1:8410"}
#
# forwardAuth answers 500 when its server is down. So it asks Traefik itself, where a failover
# service picks the node or, once the health check has failed, a stand-in that allows everything.
# Requests can fail for the second or two that this takes. The static configuration needs:
#
#     ping: {manualRouting: true}
#     entryPoints:
#       penstock:
#         address: "127.0.0.1:8418"
#         forwardedHeaders: {trustedIPs: ["127.0.0.1"]}
#       penstock-down:
#         address: "127.0.0.1:8419"
#
# Give each of your routers its entryPoints, and the middlewares [penstock-strip, penstock].
http:
  middlewares:
    penstock:
      forwardAuth:
        address: http://127.0.0.1:8418/v1/auth
        # Traefik then sets X-Forwarded-For, -Method, -Host and -Uri, whatever the client sent.
        trustForwardHeader: false
    penstock-strip:
      headers:
        customResponseHeaders:
          X-Tor-Exit: ""
          X-RateLimit-Ban: ""
          X-RateLimit-Ban-Reason: ""
          X-RateLimit-Ban-Type: ""

  routers:
    penstock:
      entryPoints: [penstock]
      rule: PathPrefix(`/v1/auth`)
      service: penstock
    penstock-down:
      entryPoints: [penstock-down]
      rule: PathPrefix(`/`)
      service: ping@internal

  services:
    penstock:
      failover: {service: penstock-node, fallback: penstock-down}
    penstock-node:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8410"}]
        healthCheck: {path: /healthz, interval: 1s, timeout: 500ms}
    penstock-down:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8419"}]
