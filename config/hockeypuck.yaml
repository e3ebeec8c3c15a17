# The Hockeypuck keyserver: limits on connections, requests and errors, with bans that grow, and
# much tighter limits on key uploads through Tor.
#
# The keyserver sends
#   CHECK event connect ip ... method ... path ...  with the first request of a connection, and
#                                                   RELEASE with its slot when that closes;
#   CHECK ip ... method ... path ... ua ... conn ID for each request; ID is the connection's own;
#   REPORT ip ... status ...                        for each response, but not for a refusal.

# To share bans and counters between keyservers. There is no pool to size and no key TTL to set.
# redis:
#   url: redis://127.0.0.1:6379
#   password: ${HOCKEYPUCK_REDIS_PASSWORD:-}
#   database: 1
#   namespace: hockeypuck    # the key prefix
#   connect_timeout: 5s
#   timeout: 3s              # of a command
#   retry_max: 2s            # tries to connect go on, at most this far apart

client_ip:
  # Proxy headers are believed from nobody until you name your proxies.
  trusted_proxies: ${HOCKEYPUCK_TRUSTED_PROXIES:-}

lists:
  whitelist:
    type: ip
    entries: [127.0.0.0/8, "::1", 10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16]

  # Sync partners, by comma-separated host names. Their addresses are looked up and kept fresh.
  peers:
    type: ip
    hosts: ${HOCKEYPUCK_PEERS:-}

  # This server blocks clients that fetch more than once in 30 minutes. One node fetches for the
  # whole cluster, and a restart uses the cache. An empty PENSTOCK_TOR_URL fetches nothing.
  tor:
    type: ip
    url: ${PENSTOCK_TOR_URL-https://www.dan.me.uk/torlist/?exit}
    every: 1h
    timeout: 30s
    cache: tor.cache  # under data_dir

# There are two audiences. The body tells a client nothing that helps it to stay just under a limit.
# The detail headers are for the load balancer, which must strip them.
responses:
  ban:
    message: "Rate limit exceeded: Access temporarily restricted"
  headers:
    rate_limit: false
    detail: true
    names:  # rename one, or write `off`
      tor_exit: X-Tor-Exit
      ban: X-RateLimit-Ban
      ban_reason: X-RateLimit-Ban-Reason
      ban_type: X-RateLimit-Ban-Type

filters:
  - {name: whitelist, match: {ip: {in: whitelist}}, action: allow}
  - {name: peers, match: {ip: {in: peers}}, action: allow}

limits:
  # Every address. `&name` marks a value that `*name` repeats below.
  - name: connections
    event: connect
    concurrent: 80
    ban: &ladder [30m, 2h, 8h, 24h]
    ban_type: connection
    message: &generic "Rate limit exceeded: Too many requests"
    reason: Too many concurrent connections ({count} >= {limit})

  - name: connection-rate
    event: connect
    limit: 40/3s
    algorithm: sliding-window
    ban: *ladder
    ban_type: connection
    message: *generic
    reason: Connection rate exceeded ({count} >= {limit} per {period})

  - name: requests
    limit: 100/10s
    algorithm: sliding-window
    ban: *ladder
    ban_type: request
    message: *generic
    reason: Request rate exceeded ({count} >= {limit} per {period})

  - name: errors
    event: response
    match: {status: [4*, 5*]}
    limit: 20/5m
    algorithm: sliding-window
    ban: 24h
    ban_type: crawler
    message: *generic
    reason: Error rate exceeded ({count} >= {limit} per {period})

  # Each Tor exit, on uploads alone. The scope keeps these bans from touching its other requests.
  - name: tor-connections
    event: connect
    match: &tor-upload {ip: {in: tor}, method: POST, path: /pks/add}
    concurrent: 1
    ban: &tor-ladder [24h, 24d]
    ban_scope: tor-uploads
    ban_type: tor
    message: *generic
    reason: "Tor exit: too many concurrent connections ({count} >= {limit})"

  - name: tor-connection-rate
    event: connect
    match: *tor-upload
    limit: 1/10s
    algorithm: sliding-window
    ban: *tor-ladder
    ban_scope: tor-uploads
    ban_type: tor
    message: *generic
    reason: "Tor exit: connection rate exceeded ({count} >= {limit} per {period})"

  # The period only has to outlast a connection.
  - name: tor-requests
    match: *tor-upload
    key: [ip, conn]
    limit: 2/24h
    algorithm: fixed-window
    ban: *tor-ladder
    ban_key: ip
    ban_scope: tor-uploads
    ban_type: tor
    message: *generic
    reason: "Tor exit: too many requests on one connection ({count} >= {limit})"

  # All exits together, as a vandal can change exits at will. The ban keeps them all from uploading.
  - name: tor-global
    match: *tor-upload
    key: none
    limit: 1/10s
    algorithm: sliding-window
    ban: 1h
    ban_type: tor
    message: "Rate limit exceeded: Service temporarily unavailable for Tor users"
    reason: Global Tor rate limit exceeded ({count} >= {limit} per {period})
