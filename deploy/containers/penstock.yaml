# The config of compose.yaml's nodes, with limits low enough to reach by hand.
http: {listen: /run/penstock/http.sock}
access_log: {listen: /run/penstock/log.sock}

limits:
  - {name: requests, limit: 10/10m, ban: [1m, 1h]}
  - {name: errors, event: response, match: {status: 404}, limit: 3/10m, ban: 1m}
