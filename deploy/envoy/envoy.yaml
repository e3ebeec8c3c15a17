# UNTESTED: no test runs Envoy. A site on port 80 and an app on 8080. The node needs:
#
#     http: {listen: "127.0.0.1:8410"}
#
# When the node is down, or silent for a second, the request is served unchecked. Envoy takes any
# 5xx for such a failure, so give every rule a status below 500.
static_resources:
  listeners:
    - address: {socket_address: {address: 0.0.0.0, port_value: 80}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: site
                # Appends the peer to X-Forwarded-For, so a client cannot choose its address.
                use_remote_address: true
                route_config:
                  response_headers_to_remove:
                    [x-tor-exit, x-ratelimit-ban, x-ratelimit-ban-reason, x-ratelimit-ban-type]
                  virtual_hosts:
                    - name: site
                      domains: ["*"]
                      routes: [{match: {prefix: /}, route: {cluster: app}}]
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: true
                      allowed_headers:
                        patterns:
                          - exact: x-forwarded-for
                          - exact: user-agent
                          - exact: referer
                          - prefix: sec-websocket-
                      http_service:
                        server_uri: {uri: "http://127.0.0.1:8410", cluster: penstock, timeout: 1s}
                        # Envoy appends the client's path, and keeps its method and Host.
                        path_prefix: /v1/auth/envoy
                        authorization_response:
                          allowed_client_headers:
                            patterns:
                              - exact: content-type
                              - exact: retry-after
                              - exact: x-ratelimit-limit
                              - exact: x-ratelimit-remaining
                              - exact: x-ratelimit-reset
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: penstock
      connect_timeout: 1s
      load_assignment:
        cluster_name: penstock
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8410}}}
    - name: app
      connect_timeout: 5s
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8080}}}
