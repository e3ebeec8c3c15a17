#pragma once

#include "base/alloc.h"
#include "policy/settings.h"

/* Sets what the URL gives and leaves the other settings alone. Returns NULL, or a constant text
 * that says what is wrong and so quotes no password. */
const char *redis_url_parse(struct slice url, struct redis_settings *redis, struct arena *arena);

/* "host", "host:port" or "[v6]:port". The host may be empty; with no port, *port is left alone. */
bool host_and_port_parse(struct slice text, struct slice *host, int *port);
