/* A running node: builds the parts in order, and takes them down in reverse. */
#pragma once

#include "policy/config.h"

/* Serves until SIGTERM or SIGINT. Returns the exit status. */
int node_run(const struct config_flags *flags, const struct config *config);
