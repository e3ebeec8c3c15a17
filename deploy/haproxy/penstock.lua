-- Holds a request that a limit with `delay` allowed after a wait. HAProxy's own rules cannot
-- wait for a time that a variable gives.
-- luacheck: read globals core

core.register_action("penstock_hold", {"http-req"}, function(transaction)
  core.msleep(transaction:get_var("txn.penstock.wait_ms"))
end)
