# The Headlog API: a fixed window for each address, and two routes with limits of their own.
#
# The API sends CHECK with ip, method and path before it authenticates, so that a refused request
# costs no password hash. Each refusal is logged.
#
# Choose the numbers from your logs. This ranks addresses by their most requests a minute:
#   penstock replay --config headlog.yaml --suggest access.log

enabled: ${RATE_LIMIT_ENABLED:-true}

# How many counters a node keeps in its own memory.
max_keys: ${RATE_LIMIT_CACHE:-10000}

redis:
  # When the store fails, refuse.
  on_error: deny

lists:
  allowlist:
    type: ip
    entries: ${RATE_LIMIT_ALLOWLIST:-127.0.0.1}

responses:
  body:
    error: Rate Limit Exceeded
    message: "{message}"
    retryAfter: "{retry_after}"
  ban:
    body: {error: Forbidden, message: "{message}"}
  unavailable:
    body: {error: Service Unavailable, message: "{message}"}
  headers:
    rate_limit: true

filters:
  - {name: allowlist, match: {ip: {in: allowlist}}, action: allow}

limits:
  # `&name` marks a value that `*name` repeats below.
  - name: logs
    match: &logs {method: POST, path: /logs}
    limit: 200/minute
    algorithm: fixed-window
    message: &message Too many requests. The limit is {limit} per {period}.

  - name: websites
    match: &websites {path: [/websites, /websites/*]}
    limit: 50/minute
    algorithm: fixed-window
    message: *message

  # Every other route. RATE_LIMIT_MAX=60 suits high security, and 300 production.
  - name: general
    unless: [*logs, *websites]
    limit: ${RATE_LIMIT_MAX:-100} per ${RATE_LIMIT_WINDOW:-1 minute}
    algorithm: fixed-window
    message: *message

  # In place of `general`: a window lets a scanner spend all of its 100 probes in 10 s. This bucket
  # spaces them out, and lets 17 through. It also refuses a client that sends two at once.
  # - name: paced
  #   unless: [*logs, *websites]
  #   limit: ${RATE_LIMIT_MAX:-100} per ${RATE_LIMIT_WINDOW:-1 minute}
  #   burst: 1
  #   message: *message

  # Beside `general`: 100 addresses at 50 a minute each all stay under their own limits. One counter
  # for everyone stops them. Set it above your real peak, as it refuses honest clients too.
  # - name: ceiling
  #   unless: [*logs, *websites]
  #   key: none
  #   limit: 1000/minute
  #   algorithm: fixed-window
  #   message: *message
