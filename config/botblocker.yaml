# Frontier's botBlocker: it turns away clients that hammer the server, and referer spam.
#
# For each request the server sends CHECK with ip and referer, and RELEASE with the decision's slot
# once it has answered. `penstock admin STATS` counts the refusals of each rule since the start,
# and the hits on each listed domain.

lists:
  # Addresses that are refused for good. Write them here or in a file, or add them while running:
  #   penstock admin LIST ADD blacklist 203.0.113.9
  blacklist:
    type: ip
    entries: []

  # A domain also stands for everything under it.
  #   penstock admin LIST ADD spam spam.example
  spam:
    type: domain
    entries: []

filters:
  - name: blacklist
    match: {ip: {in: blacklist}}
    action: deny

  # Warning: an innocent visitor who follows a link from a listed site is banned too, until
  # `penstock admin UNBAN ADDRESS`. Remove `ban` to refuse that one request and no more.
  - name: referer-spam
    match: {referer: {in: spam}}
    action: deny
    ban: forever
    reason: Referer spam from {entry}

limits:
  # A moving 10 s, counted by the second. Refused hits count, so a client that keeps hammering
  # stays refused.
  - name: hits
    limit: 30/10s
    algorithm: sliding-window
    count_refused: true
    status: 503

  # In place of `hits`: hold a fast client back for up to 10 s instead of refusing it. The server
  # waits for the decision's wait_ms before it answers.
  # - name: hold-back
  #   limit: 30/10s
  #   delay: 10s
  #   status: 503

  # Requests in progress, from everyone. With `shared: false` each server has 256 of its own.
  - name: busy
    key: none
    concurrent: 256
    status: 503
    message: The server is busy
