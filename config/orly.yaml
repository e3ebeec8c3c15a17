# The HTTP guard of the ORLY relay: a blacklist, a bot filter, and limits on requests and
# WebSockets.
#
# For each request the relay sends CHECK with ip, xff, real_ip and ua, and `upgrade websocket` for
# an upgrade. When that WebSocket closes it sends RELEASE with the decision's slot.

enabled: ${ORLY_HTTP_GUARD_ENABLED:-true}

client_ip:
  # The client is read from X-Forwarded-For, else X-Real-IP, else it is the peer. ORLY itself takes
  # the first entry from anyone, so a client can forge its address. Here the headers are believed
  # only from private ranges; add your proxy if it has a public address.
  trusted_proxies: [127.0.0.0/8, "::1", 10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16, "fc00::/7"]

lists:
  blacklist:
    type: ip
    # Comma-separated addresses, ranges and prefixes: 203.0.113.9,198.51.100.,2001:db8::/32
    entries: ${ORLY_IP_BLACKLIST:-}

  # Matched anywhere in the User-Agent, in any case. Googlebot and Bingbot pass.
  bots:
    type: substring
    entries:
      - SemrushBot
      - AhrefsBot
      - MJ12bot
      - DotBot
      - PetalBot
      - BLEXBot
      - DataForSeoBot
      - Amazonbot
      - meta-externalagent
      - Bytespider
      - GPTBot
      - ClaudeBot
      - CCBot
      - FacebookBot

filters:
  - name: blacklist
    match: {ip: {in: blacklist}}
    action: deny

  - name: bots
    enabled: ${ORLY_HTTP_GUARD_BOT_BLOCK:-true}
    match: {ua: {in: bots}}
    action: deny

# An address is forgotten once its windows have ended and its WebSockets have closed.
limits:
  # A fixed window is refilled to the full every 60 s. An upgrade uses one of each of these two.
  - name: requests
    limit: ${ORLY_HTTP_GUARD_RPM:-120}/60s
    algorithm: fixed-window
    retry_after: 60

  - name: upgrades
    match: {upgrade: websocket}
    limit: ${ORLY_HTTP_GUARD_WS_PER_MIN:-10}/60s
    algorithm: fixed-window
    retry_after: 60

  # Keep these above the upgrade rate, or a client meets them first.
  - name: websockets
    match: {upgrade: websocket}
    concurrent: ${ORLY_MAX_CONN_PER_IP:-25}

  - name: all-websockets
    match: {upgrade: websocket}
    key: none
    concurrent: ${ORLY_MAX_GLOBAL_CONNECTIONS:-10000}

  # Before a costly query or import the relay sends CHECK work heavy. While more than 85% of this
  # machine's memory is in use, the rate falls toward a tenth. To follow the relay's own figure,
  # name another gauge and report it with GAUGE.
  - name: heavy-work
    match: {work: heavy}
    key: none
    limit: 100/1s
    adapt:
      gauge: memory
      target: ${ORLY_MEMORY_TARGET_PERCENT:-85}
      floor: 0.1
